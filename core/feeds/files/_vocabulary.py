"""What column headers mean, in the languages that price files come in."""

import re
import unicodedata
from functools import lru_cache

# Within a role, an earlier line beats a later one: "Close" wins over "Last", and that over "Price".
_WORDS = {
    "date": (
        "date dates datetime dateandtime tradedate tradingdate tradingday datum data fecha dato "
        "päivämäärä tarih handelstag дата 日期 交易日期 日付 年月日 日時 날짜 일자 observationdate "
        "asofdate pricedate exchangedate seance timestamp opentime gmttime localtime trddt "
        "dlycaldt datadate windowstart",
        "day dia jour tag dt month week period unix index",
    ),
    "time": ("time zeit uhrzeit heure hora ora tijd czas tid время 时间 時間 時刻",),
    "symbol": (
        "symbol ticker tickers sym symbole simbolo tscode ric тикер 股票代码 证券代码 代码 代碼 "
        "銘柄コード コード stkcd",
        "code isin name stock asset instrument security company pair permno secid variable gvkey",
    ),
    "adjusted": ("adjusted adjclose ajustado 复权价 调整后收盘价 adjprcwd",),
    "close": (
        "close closing closelast closeprice closingprice schluss schlusskurs clôture fermeture "
        "coursdeclôture cierre preciodecierre fechamento fecho chiusura prezzodichiusura slot "
        "slotkoers sluiten zamknięcie kurszamknięcia stängning stängningskurs slutkurs lukkekurs "
        "sluttkurs päätös kapanış закрытие ценазакрытия 收盘 收盘价 收盤 收盤價 終値 종가 "
        "clsprc dlyclose",
        "last lastprice pxlast lastsale zuletzt letzter dernier último ultima laatste ostatnio "
        "senaste şimdi 最新价",
        "settle settlement settlementprice pxsettle",
        "price prices px kurs cours prix precio preço prezzo koers cena cotação цена 价格 価格 "
        "株価 基準価額 nav value ltp prc dlyprc prccd",
    ),
    "open": (
        "open opening openprice openingprice pxopen eröffnung eröffnungskurs erster ouverture ouv "
        "apertura abertura otwarcie öppning açılış откр открытие 开盘 开盘价 開盤 開盤價 始値 시가 "
        "opnprc openprc dlyopen",
    ),
    "high": (
        "high highprice pxhigh hoch tageshoch höchst haut plushaut máximo máxima massimo hoog "
        "najwyższy högsta yüksek макс максимум 最高 最高价 最高價 高値 고가 hiprc askhi dlyhigh",
    ),
    "low": (
        "low lowprice pxlow tief tagestief tiefst bas plusbas mínimo mínima laag najniższy lägsta "
        "düşük мин минимум 最低 最低价 最低價 安値 저가 loprc bidlo dlylow",
    ),
    "volume": (
        "volume pxvolume volumen wolumen volumi volym stücke hacim объём 成交量 出来高 거래량 "
        "成交股數 sharestraded dnshrtrd dlyvol",
        "tickvol",
        "vol",
    ),
    "dividend": ("dividend dividende dividendo divcash dividendamount exdividend divamt 配当",),
    "split": ("split stocksplit splitratio splitfactor splitcoefficient",),
    "currency": ("currency ccy crncy curcd währung devise moneda moeda valuta waluta 币种 通貨",),
}
_ADJUSTED = re.compile(
    "(split|div)?(adjusted|adj)|bereinigte?r?|angepasste?r?|ajustad[oa]|ajustee?|aggiustat[oa]|"
    "rettificat[oa]|aangepaste?|skorygowan[ye]|[前后]?复权|调整后?|調整後|調整済み?|수정"
)
_PREVIOUS = re.compile("prev|prior|^pre$|yesterday|vortag|veille|preced|anterior|poprz|vorig|前|昨")
_UNIT = re.compile(r"\s*([(\[].*[)\]]|\b(in\s+)?(usd|eur|gbp|chf|jpy|cny|inr))\s*$", re.IGNORECASE)
# Codes that stay with a company for good, and others that may change while it goes on.
PERMANENT_CODES = ("permno", "lpermno", "gvkey", "secid", "permid", "figi", "kypermno")
OTHER_CODES = (
    "isin",
    "cusip",
    "ncusip",
    "sedol",
    "cik",
    "comnam",
    "conm",
    "companyname",
    "company",
)
CLOSES = ("adjusted", "close")
PRICE_ROLES = (*CLOSES, "open", "high", "low", "volume")
# What a row among the bars calls them.
ACTION_WORDS = {"dividend": "divid|distribution|capital gain", "split": "split"}


def plain(text: str) -> str:
    """Letters and digits only, without case or accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if c.isalnum())


_ROLES = {
    plain(word): (role, rank)
    for role, lines in _WORDS.items()
    for rank, line in enumerate(lines)
    for word in line.split()
}


def is_previous(header: str) -> bool:
    return bool(_PREVIOUS.search(plain(header).replace("前复权", "")))


def marks_midpoints(header: str) -> bool:
    """Under these headers a minus marks the middle of bid and ask, and zero a missing price."""
    return plain(header) in ("prc", "askhi", "bidlo")


@lru_cache(maxsize=1 << 14)
def meaning(header: str) -> tuple[str, int]:
    """A header's role and its rank within that role; the role is empty for any other header."""
    if is_previous(header) or "%" in header:
        return "", 0
    header = re.sub(r"^\s*\d\.\s", "", unicodedata.normalize("NFKC", header))
    for key in (plain(header), plain(_UNIT.sub("", header))):
        if key in _ROLES:
            return _ROLES[key]
        if _ROLES.get(_ADJUSTED.sub("", key), ("", 0))[0] == "close":
            return "adjusted", 0
    plural = plain(header)
    # LOWS and NAVS could be tickers.
    return _ROLES.get(plural.removesuffix("s"), ("", 0)) if len(plural) > 5 else ("", 0)


_MONTHS = (
    "january januar janvier enero janeiro gennaio januari styczeń stycznia jänner января",
    "february februar février febrero fevereiro febbraio februari luty lutego февраля",
    "march märz maerz mrz mär mars marzo março maart mrt marzec marca марта",
    "april avril abril aprile kwiecień kwietnia апреля",
    "may mai mayo maio maggio mei maj maja мая май",
    "june juni juin junio junho giugno czerwiec czerwca июня",
    "july juli juillet julio julho luglio lipiec lipca июля",
    "august août agosto augustus augusti sierpień sierpnia августа",
    "september septembre septiembre setembro settembre wrzesień września сентября",
    "october oktober octobre octubre outubro ottobre październik października октября",
    "november novembre noviembre novembro listopad listopada ноября",
    "december dezember décembre diciembre dezembro dicembre grudzień grudnia декабря",
)
_MONTH_NAMES = [[plain(name) for name in line.split()] for line in _MONTHS]


def month_number(word: str) -> int | None:
    """The month that a name, or three or more of its first letters, stands for."""
    start = plain(word)
    months = [
        n for n, names in enumerate(_MONTH_NAMES, 1) if any(m.startswith(start) for m in names)
    ]
    return months[0] if len(start) >= 3 and len(months) == 1 else None
