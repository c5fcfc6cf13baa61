"""Match a broker's symbols to those of the prices."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from kalmanbt import InputError, join_names
from kalmanbt.brokers._statement import Row
from kalmanbt.feeds import normalise_symbol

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


def _split_symbol(symbol: str) -> tuple[str, str]:
    """Split a symbol into its ticker and its exchange's country, which is "" if it names none."""
    words = normalise_symbol(re.sub(r"[:@()]", " ", symbol).strip()).split(".")
    if len(words) > 1 and words[-1] in ("EQUITY", "EQ"):
        words = words[:-1]

    if len(words) > 1 and words[-1] in _COUNTRIES:
        return normalise_symbol(".".join(words[:-1])), _COUNTRIES[words[-1]]
    if len(words) > 1 and words[0] in _COUNTRIES and (":" in symbol or words[0] in (_HOME, "HK")):
        return normalise_symbol(".".join(words[1:])), _COUNTRIES[words[0]]
    return ".".join(words), ""


def parse_symbol_map(given: Mapping[str, str] | Sequence[str] | str | None) -> dict[str, str]:
    """Parse --map's BROKER=OURS entries into a dict from the broker's symbols to ours."""
    if isinstance(given, Mapping):
        return {str(theirs): str(ours) for theirs, ours in given.items()}

    texts = [given] if isinstance(given, str) else given or ()
    mapping = {}
    for text in map(str, texts):
        theirs, _, ours = text.partition("=")
        if not (theirs and ours):
            raise InputError(f"--map is BROKER=OURS, such as BRKB=BRK-B; got {text!r}.")
        mapping[theirs.strip()] = ours.strip()
    return mapping


class SymbolMatcher:
    """Translates a broker's symbols into those of the prices, with the user's `mapping` first.

    `known` has the prices' symbols, each with its ticker and country. `notes` gathers warnings
    about matches that were guessed and rows that were left out.
    """

    def __init__(self, known: Iterable[str] = (), mapping: Mapping[str, str] | None = None) -> None:
        self.known = {symbol: _split_symbol(symbol) for symbol in known}
        self._mapping = {theirs.upper(): ours for theirs, ours in (mapping or {}).items()}
        self._matches: dict[str, str] = {}
        self.notes: list[str] = []

    def translate(self, symbol: str) -> str:
        """Return the known symbol that a broker's symbol stands for, or else the broker's own."""
        if symbol not in self._matches:
            self._matches[symbol] = self._match(symbol)
        return self._matches[symbol]

    def _match(self, symbol: str) -> str:
        """Match a broker's symbol by --map, then by spelling, and then by ticker and country."""
        # Our own tables put a quote before what a spreadsheet would take for a formula.
        theirs = symbol if symbol in self.known else symbol.strip().removeprefix("'").rstrip("*")
        is_mapped = theirs.upper() in self._mapping
        theirs = self._mapping.get(theirs.upper(), theirs)

        for normalise in (str, str.casefold, normalise_symbol):
            matches = [ours for ours in self.known if normalise(ours) == normalise(theirs)]
            if len(matches) == 1:
                return matches[0]
        if is_mapped:
            return theirs

        ticker, country = _split_symbol(theirs)
        if not self.known:
            return ticker if country == _HOME else theirs

        matches = self._same_listings(ticker, country)
        if len(matches) == 1:
            ours = matches[0]
            _, our_country = self.known[ours]
            if our_country != _HOME and not country:
                self.notes.append(f"{theirs} is taken to be {ours}. If not, give --map.")
            return ours

        self._reject_near_match(theirs, ticker, country)
        return theirs

    def _same_listings(self, ticker: str, country: str) -> list[str]:
        """Return the known symbols that have this ticker, and this country if one is given."""
        matches = []
        for ours, (our_ticker, our_country) in self.known.items():
            # BRKB is BRK.B, at some brokers.
            lacks_dot = "." in our_ticker and our_ticker.replace(".", "") == ticker
            if (our_ticker == ticker or lacks_dot) and country in ("", our_country or _HOME):
                matches.append(ours)
        return matches

    def _reject_near_match(self, theirs: str, ticker: str, country: str) -> None:
        """Raise an InputError that asks for --map if a broker's symbol nearly matches ours."""
        stem, _, ending = ticker.partition(".")
        for ours, (our_ticker, our_country) in self.known.items():
            lacks_country = our_ticker == ticker and not (country and our_country)
            has_odd_ending = our_ticker == stem and ending and not _OTHER_CLASS.fullmatch(ending)
            if lacks_country or has_odd_ending:
                raise InputError(
                    f"{theirs} may be {ours}, or another listing. If it is the same, give --map "
                    f"{theirs}={ours}; if not, --map {theirs}=other."
                )

    def symbol_in_row(self, row: Row) -> str:
        """Return a row's symbol as the prices have it, or "" if the row has none.

        It comes from the likeliest of the symbol columns, unless another has a mapped or known one.
        """
        cells = [row.cells[column] for column in row.table.columns("symbol")]
        cells = [cell for cell in cells if cell.strip("-")]
        if mapped := [cell for cell in cells if cell.upper() in self._mapping]:
            return self.translate(mapped[0])

        try:
            first = self.translate(cells[0]) if cells else ""
        except InputError as error:
            raise row.error(str(error)) from None
        return next((symbol for symbol in (first, *cells) if symbol in self.known), first)

    def _is_untraded(self, symbol: str) -> bool:
        """Whether `symbol` is not among the prices' symbols. False if none of those are known."""
        return bool(self.known and symbol and symbol not in self.known)

    @contextmanager
    def skip_errors_if_untraded(self, symbol: str) -> Iterator[None]:
        """Turn an InputError within this context into a note, if the symbol is not traded.

        A CUSIP or a company's name could stand for a traded symbol, so its error is still raised.
        """
        try:
            yield
        except InputError as error:
            if not self._is_untraded(symbol) or _CUSIP_OR_NAME.fullmatch(symbol):
                raise
            self.notes.append(f"Left out {symbol}, which the model does not trade: {error}")

    def require_tickers(self, rows: Mapping[str, Row]) -> None:
        """Raise an InputError if a file gives ISINs, CUSIPs or names where tickers are needed.

        `rows` has a row for each symbol. Nothing is raised if every known symbol is accounted for.
        """
        mapped = set(self._mapping.values())
        if self.known and self.known.keys() <= rows.keys() | mapped:
            return

        unmatched = [symbol for symbol in rows if symbol not in self.known and symbol not in mapped]
        isins = [symbol for symbol in unmatched if _ISIN.fullmatch(symbol)]
        names = [
            symbol
            for symbol in unmatched
            if _CUSIP_OR_NAME.fullmatch(symbol) and not _split_symbol(symbol)[1]
        ]
        is_mostly_names = 2 * len(names) >= len(rows)
        unusable = isins or (names if is_mostly_names else [])
        if unusable:
            raise rows[unusable[0]].error(
                f"{unusable[0]} is {'an ISIN' if isins else 'a name or a code'}, and the file has "
                f"no ticker for it. Give --map '{unusable[0]}=TICKER', and so for each of "
                f"{join_names(unusable)}."
            )
