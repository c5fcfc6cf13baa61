"""What column headers mean, in the languages that price files come in."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

# Within a role, an earlier line beats a later one: "Close" wins over "Last", and that over "Price".
_WORDS_BY_ROLE = {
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
# A unit at the end of a header, as in "Close (USD)" or "Price in EUR".
_UNIT_SUFFIX = re.compile(
    r"\s*([(\[].*[)\]]|\b(in\s+)?(usd|eur|gbp|chf|jpy|cny|inr))\s*$", re.IGNORECASE
)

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

# The roles that can give a symbol's close, and all those that make up a bar.
CLOSES = ("adjusted", "close")
PRICE_ROLES = (*CLOSES, "open", "high", "low", "volume")
# Patterns for what a row among the bars calls each corporate action.
ACTION_WORDS = {"dividend": "divid|distribution|capital gain", "split": "split"}


class HeaderMeaning(NamedTuple):
    """What a column's header says that it holds.

    `role` is a word such as "date" or "close", and is empty for an unknown header. Of two headers
    with one role, that with the lower `rank` is preferred.
    """

    role: str
    rank: int


_UNKNOWN = HeaderMeaning("", 0)


def normalise_text(text: str) -> str:
    """Reduce a text to its letters and digits, without case or accents, for loose matching."""
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    return "".join(character for character in decomposed if character.isalnum())


_MEANINGS = {
    normalise_text(word): HeaderMeaning(role, rank)
    for role, lines in _WORDS_BY_ROLE.items()
    for rank, line in enumerate(lines)
    for word in line.split()
}


def is_previous(header: str) -> bool:
    """Whether a header names a value of the bar before, as "Prev Close" does."""
    # 前 means "previous", but 前复权 means "forward adjusted".
    return bool(_PREVIOUS.search(normalise_text(header).replace("前复权", "")))


def marks_midpoints(header: str) -> bool:
    """Whether a header is one of CRSP's, under which a minus marks a midpoint of bid and ask.

    A zero under such a header is a missing price.
    """
    return normalise_text(header) in ("prc", "askhi", "bidlo")


@lru_cache(maxsize=1 << 14)
def classify_header(header: str) -> HeaderMeaning:
    """Look up the role that a column's header names, such as "close", and its rank in that role."""
    if is_previous(header) or "%" in header:
        return _UNKNOWN

    header = unicodedata.normalize("NFKC", header)
    header = re.sub(r"^\s*\d\.\s", "", header)  # Some vendors number them, as in "4. close".
    for key in (normalise_text(header), normalise_text(_UNIT_SUFFIX.sub("", header))):
        if key in _MEANINGS:
            return _MEANINGS[key]
        if _MEANINGS.get(_ADJUSTED.sub("", key), _UNKNOWN).role == "close":
            return HeaderMeaning("adjusted", 0)

    plural = normalise_text(header)
    if len(plural) <= 5:  # LOWS and NAVS could be tickers.
        return _UNKNOWN
    return _MEANINGS.get(plural.removesuffix("s"), _UNKNOWN)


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
_MONTH_NAMES = [[normalise_text(name) for name in line.split()] for line in _MONTHS]


def month_number(word: str) -> int | None:
    """Return the month, from 1 to 12, that a name or its first three or more letters stand for.

    Returns None if the word fits no month, or several.
    """
    prefix = normalise_text(word)
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(name.startswith(prefix) for name in names)
    ]
    return months[0] if len(prefix) >= 3 and len(months) == 1 else None
