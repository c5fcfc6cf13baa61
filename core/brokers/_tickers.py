"""A broker's symbols, matched to those of the prices."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from kalmanbt import InputError, listing
from kalmanbt.brokers._statement import Row
from kalmanbt.feeds import spelling

_HOME = "US"
# What brokers and vendors put before or after a ticker, for each country.
_EXCHANGES = {
    _HOME: "US N O OQ UW UQ NYSE NASDAQ NSDQ NMS NYQ ARCA NYSEARCA AMEX BATS XNYS XNAS ARCX SMART",
    "UK": "L LN UK GB LSE LON XLON",
    "Germany": "DE GY GR XETRA XETR ETR IBIS FRA",
    "France": "PA FP FR EPA XPAR",
    "Netherlands": "AS NL AMS XAMS",
    "Switzerland": "SW CH SWX XSWX",
    "Italy": "MI IM IT BIT XMIL",
    "Spain": "MC SM ES BME XMAD",
    "Sweden": "ST SE STO XSTO",
    "Canada": "TO CN CA TSX XTSE",
    "Australia": "AX AU ASX XASX",
    "Japan": "T JP JT TYO XTKS",
    "Hong Kong": "HK HKG SEHK XHKG",
    "India": "NS BO NSE BSE IN",
}
_COUNTRIES = {tag: country for country, tags in _EXCHANGES.items() for tag in tags.split()}
_ISIN = re.compile(r"[A-Z]{2}[A-Z0-9]{9}\d")
_CUSIP_OR_NAME = re.compile(r"\d{3}[A-Z0-9]{5}\d|.*[a-z]{3}.*[ -]\w\w.*|\S+ .*\w{3}.*|\S{4,} \S\S+")
# Another class of the same company's securities: BAC.PRB, BF.B, KO.WS.
_OTHER_CLASS = re.compile(r"[A-Z]|P[A-Z]|PR\.?[A-Z]?|WS|WT|RT|UN")


def _parts(symbol: str) -> tuple[str, str]:
    """The ticker, and the country that its exchange is in, if it names one."""
    words = spelling(re.sub(r"[:@()]", " ", symbol).strip()).split(".")
    words = words[:-1] if words[1:] and words[-1] in ("EQUITY", "EQ") else words
    if words[1:] and words[-1] in _COUNTRIES:
        return spelling(".".join(words[:-1])), _COUNTRIES[words[-1]]
    if words[1:] and words[0] in _COUNTRIES and (":" in symbol or words[0] in (_HOME, "HK")):
        return spelling(".".join(words[1:])), _COUNTRIES[words[0]]
    return ".".join(words), ""


def symbol_map(given: Mapping[str, str] | Sequence[str] | str | None) -> dict[str, str]:
    """From --map, which is BROKER=OURS any number of times."""
    if isinstance(given, Mapping):
        return {str(theirs): str(ours) for theirs, ours in given.items()}
    pairs = [str(t).partition("=") for t in ([given] if isinstance(given, str) else given or ())]
    if bad := [theirs + sign + ours for theirs, sign, ours in pairs if not (theirs and ours)]:
        raise InputError(f"--map is BROKER=OURS, such as BRKB=BRK-B; got {bad[0]!r}.")
    return {theirs.strip(): ours.strip() for theirs, _, ours in pairs}


class Tickers:
    """Gives the `known` symbol that a broker's stands for, or else the broker's own."""

    def __init__(self, known: Iterable[str] = (), mapping: Mapping[str, str] | None = None) -> None:
        self.known = {symbol: _parts(symbol) for symbol in known}
        self._mapping = {theirs.upper(): ours for theirs, ours in (mapping or {}).items()}
        self._found: dict[str, str] = {}
        self.notes: list[str] = []

    def of(self, symbol: str) -> str:
        if symbol not in self._found:
            self._found[symbol] = self._match(symbol)
        return self._found[symbol]

    def _match(self, symbol: str) -> str:
        # Our own tables put a quote before what a spreadsheet would take for a formula.
        theirs = symbol if symbol in self.known else symbol.strip().removeprefix("'").rstrip("*")
        is_mapped = theirs.upper() in self._mapping
        theirs = self._mapping.get(theirs.upper(), theirs)
        for form in (str, str.casefold, spelling):
            if len(same := [ours for ours in self.known if form(ours) == form(theirs)]) == 1:
                return same[0]
        if is_mapped:
            return theirs
        ticker, country = _parts(theirs)
        if not self.known:
            return ticker if country == _HOME else theirs
        if len(same := self._listed_alike(ticker, country)) == 1:
            if self.known[same[0]][1] != _HOME and not country:
                self.notes.append(f"{theirs} is taken to be {same[0]}. If not, give --map.")
            return same[0]
        stem, _, ending = ticker.partition(".")
        for ours, (own, own_country) in self.known.items():
            has_strange_ending = own == stem and ending and not _OTHER_CLASS.fullmatch(ending)
            if (own == ticker and not (country and own_country)) or has_strange_ending:
                raise InputError(
                    f"{theirs} may be {ours}, or another listing. If it is the same, give --map "
                    f"{theirs}={ours}; if not, --map {theirs}=other."
                )
        return theirs

    def _listed_alike(self, ticker: str, country: str) -> list[str]:
        def has_class(symbol: str) -> bool:  # BRKB is BRK.B, at some brokers.
            return "." in symbol and symbol.replace(".", "") == ticker

        return [
            ours
            for ours, (own, own_country) in self.known.items()
            if (own == ticker or has_class(own)) and country in ("", own_country or _HOME)
        ]

    def in_row(self, row: Row) -> str:
        """By the likeliest of the row's columns, unless another gives a known symbol."""
        cells = [row.cells[at] for at in row.table.columns("symbol") if row.cells[at].strip("-")]
        if mapped := [cell for cell in cells if cell.upper() in self._mapping]:
            return self.of(mapped[0])
        try:
            first = self.of(cells[0]) if cells else ""
        except InputError as error:
            raise row.fault(str(error)) from None
        return next((symbol for symbol in (first, *cells) if symbol in self.known), first)

    def is_other(self, symbol: str) -> bool:
        return bool(self.known and symbol and symbol not in self.known)

    @contextmanager
    def excusing(self, symbol: str) -> Iterator[None]:
        """A fault in the row of a symbol that is not traded stops nothing."""
        try:
            yield
        except InputError as error:
            if not self.is_other(symbol) or _CUSIP_OR_NAME.fullmatch(symbol):
                raise
            self.notes.append(f"Left out {symbol}, which the model does not trade: {error}")

    def require_tickers(self, rows: Mapping[str, Row]) -> None:
        """Refuse a file that names its shares in a way that the prices cannot."""
        mapped = set(self._mapping.values())
        if self.known and self.known.keys() <= rows.keys() | mapped:
            return
        unmatched = [s for s in rows if s not in self.known and s not in mapped]
        coded = [s for s in unmatched if _ISIN.fullmatch(s)]
        named = [s for s in unmatched if _CUSIP_OR_NAME.fullmatch(s) and not _parts(s)[1]]
        if strange := coded or (named if 2 * len(named) >= len(rows) else []):
            raise rows[strange[0]].fault(
                f"{strange[0]} is {'an ISIN' if coded else 'a name or a code'}, and the file has "
                f"no ticker for it. Give --map '{strange[0]}=TICKER', and so for each of "
                f"{listing(strange)}."
            )
