"""Recognise what the headers and cells of brokers' exports mean.

A role is what a column is for, such as "symbol", "quantity" or "fee".
"""

import re
from collections.abc import Sequence

from kalmanbt.feeds.files import classify_header, normalise_text

_QUANTITY = (
    "shares quantity qty position pos netquantity netqty netposition ownedquantity noofshares "
    "numberofshares numshares sharesheld quantityheld sharequantity sharecount currentquantity "
    "totalquantity totalqty positionsize units unitsheld noofunits holding size aantal anzahl "
    "stück stückzahl stücknominale bestand menge quantité qté cantidad títulos quantità quantidade "
    "antal antall määrä ilość liczba количество 数量 保有数量 持仓数量 持有数量 株数 保有株数 수량"
)
_MARK = (
    "lastprice currentprice marketprice markprice mark closeprice closingprice ltp last mktprice "
    "slotkoers"
)
_MARKET_VALUE = "marketvalue currentvalue positionvalue mktval mktvalue curval marktwert kurswert"
_PRICE = "price shareprice pricepershare priceshare unitprice kurs koers cours precio prezzo prix"
# Each role's headers, the likeliest first. A header may have several roles.
_HEADERS = {
    "symbol": "ticker symbol tickersymbol securitysymbol stocksymbol tradingsymbol symbolcusip "
    "instrumentsymbol instrumentcode stockcode securitycode epic financialinstrument slice "
    "instrument contract symbool symboolisin symbolisin securityid",
    "name": "description securitydescription securityname investmentname transactiondescription "
    "name product details omschrijving bezeichnung",
    "quantity": _QUANTITY,
    "long": "longquantity longqty longshares long",
    "short": "shortquantity shortqty shortshares short",
    "filled": "filledquantity filledqty fillqty fillquantity quantityfilled qtyfilled filled "
    "executedquantity executedqty execqty lastqty tradedqty tradedquantity",
    "side": "side longshort ls direction positionside positiontype buysell bs action type "
    "accounttype position",
    "action": "buysell bs side action transcode transactiontype tradetype activitytype activity "
    "transaction transactionsubtype subtype direction operation ordertype transaktion typ type",
    "mark": f"{_MARK} {_PRICE}",
    "price": "tradeprice tprice fillprice filledprice executionprice execprice executedprice "
    f"avgfillprice averagefillprice filledavgprice avgprice averageprice lastpx {_PRICE}",
    "value": f"{_MARKET_VALUE} value totalvalue equity lokalewaarde wert waarde valeur valor",
    "amount": "netcash netamount amount proceeds total totalamount netvalue net betrag bedrag "
    "montant importe value",
    # Columns that only a table of positions has.
    "held": f"{_MARK} {_MARKET_VALUE} unrealizedpl unrealizedpnl unrealizedgainloss costbasistotal",
    "date": "tradedate executiondate executiontime exectime filledtime filltime filledat "
    "executedat transactiontime transactiondate datetime date timestamp time activitydate rundate "
    "datum fecha data handelstag 约定日 成交日期 約定日 processdate settledate settlementdate",
    "snapshot": "reportdate asofdate asof statementdate valuationdate positiondate snapshotdate",
    "opened": "dateacquired acquired acquisitiondate purchasedate opendate opentime opendatetime "
    "entrydate opened buydate",
    "closed": "exitdate closedate closetime closeddate dateclosed datesold selldate exitprice",
    "status": "status state orderstatus positionstatus",
    # Columns that show that each row is one execution, even if its order is partly filled.
    "is_partial": "leavesqty cumqty execid executionid",
    "level": "levelofdetail datadiscriminator",
    "asset": "assetclass assetcategory securitytype sectype instrumenttype assettype producttype "
    "investmenttype segment",
    "kind": "type category",
    # Columns that only an option or a future fills in.
    "contract": "strike strikeprice expiry expiration expirationdate exp putcall callput right",
    "multiplier": "multiplier mult contractsize",
}
_PLAIN_HEADERS = {
    role: [normalise_text(word) for word in words.split()] for role, words in _HEADERS.items()
}
# A unit or a remark at the end of a header, as in "Price (USD)".
_UNIT = re.compile(r"(?i)\s*([(\[].*[)\]]|\b(in\s+)?(usd|eur|gbp|chf|jpy|cad|aud|inr))\s*$")
_FEE = re.compile(
    "commission|^comm(s|fee|inusd)?$|fees?$|^fees?|taxe?s?$|stampduty|charges|brokerage|courtage|"
    "gebuhr|provision|kosten|frais|comision|手数料|手续费|佣金"
)
_NO_FEE = re.compile("currency|ccy|withh|rate|percent|incl")

DERIVATIVE = re.compile(
    r"(?i)\b(opt|options?|optn|fop|fut|futures?|war|warrants?|calls?|puts?|forex|fx|bonds?|"
    r"fixed income|n?fo)\b"
)
OPTION_SYMBOL = re.compile(
    r"(?i)\d{6} ?[CP]\d|\d\d?/\d\d?/\d\d.* [CP]$|\d\d ?[A-Z]{3} ?\d\d.*\d ?([CP]|CE|PE)$|"
    r"\d\d[A-Z]{3}(\d+[CP]E|FUT)$|^/[A-Z0-9]+$"
)
OPTION_NAME = re.compile(
    r"(?i)^(?=.*\b(call|put)\b).*(\$\d|\d/\d+/\d|"
    r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec) ?'?\d)"
)
CASH = re.compile(
    r"(?i)^\W*(\w{3} )?(cash|pending|sweep|money market|core|liquidit|barmittel|guthaben)|"
    r"money market|\bcash\W*$"
)
TOTAL = re.compile(r"(?i)^\W*((sub|grand )?totals?|summe|gesamt|totaal|合[计計])\b|\btotals?\W*$")
# The event that comes first in a row's text counts: "You bought Dividend ETF" is a purchase.
_EVENTS = re.compile(
    r"(?i)\b(?:(?P<buy>close short|buy\w*|bought|bot|bt[oc]|cover|purchased?|kauf|koop|achat|"
    r"compra|acquisto|köp|买入|買付?|^b$|^bc$)|"
    r"(?P<sell>close long|sell\w*|sold|sld|st[oc]|sale|short(?! dividend)|verkauf|verkoop|vente|"
    r"venta|venda|vendita|sälj|卖出|売付?|^ss?$)|"
    r"(?P<dividend>c?div|divnra|dividend\w*|distribution|in lieu|withholding|cap(ital)? gains?)|"
    r"(?P<interest>int|interest|zinsen|borrow)|"
    r"(?P<split>splits?|spl)|"
    r"(?P<fee>fees?|commissions?|charges?|tax)|"
    r"(?P<deposit>deposits?|withdraw\w*|transfers?|funds|cs[dw]|ach|wire|contribution|top.?up|"
    r"einzahlung|auszahlung))\b"
)


def columns_for(headers: Sequence[str], role: str) -> list[int]:
    """Return the numbers of the columns that could play a role, the likeliest first."""
    role_headers = _PLAIN_HEADERS.get(role, [])
    ranks = {}
    for column, header in enumerate(headers):
        if "%" in header:
            continue
        whole = normalise_text(header)
        without_unit = normalise_text(_UNIT.sub("", header))

        if role == "fee" and _FEE.search(without_unit) and not _NO_FEE.search(whole):
            ranks[column] = 0
        elif known := [key for key in (whole, without_unit) if key in role_headers]:
            ranks[column] = role_headers.index(known[0])
        elif role == "symbol":
            # What price files call a symbol's column will do too.
            price_file_role, rank = classify_header(header)
            if price_file_role == role:
                penalty = 1 if whole in ("isin", "name", "company") else 0
                ranks[column] = len(role_headers) * rank + penalty
    return sorted(ranks, key=ranks.__getitem__)


def find_event(text: str) -> str:
    """Return the event that a text names: buy, sell, dividend, interest, split, fee or deposit.

    The result is empty if it names none. A withdrawal counts as a deposit.
    """
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text)  # Split CamelCase and snake_case.
    match = _EVENTS.search(words)
    return "" if match is None else str(match.lastgroup)
