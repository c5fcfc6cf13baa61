"""What a journal's records hold. Dates are ISO text, and shares are those of their own day.

Each `TypedDict` here is stored as JSON under its keys. Old journals must still open, so a key is
never renamed.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self, TypedDict

from kalmanbt.journal._database import Row

# Shares by symbol. A short position, or an order to sell, is negative.
Shares = dict[str, float]

# The kinds of record, whose facts are an `Opening`, an `Evening` and an `Adjustment`.
OPENING = "opening"
EVENING = "evening"
ENTRY = "entry"

# Cuts an ISO date down to its day, without any time. Days compare correctly as text.
DAY_PART = slice(len("YYYY-MM-DD"))


class Opening(TypedDict):
    """A journal's first record, which says what strategy it follows.

    `version` is kalmanbt's, and `settings` is the text of a settings.toml. `sleeves` has the
    symbols of each sleeve that the user named for a portfolio. A journal that `takes_new_symbols`
    selects its pairs from all the symbols that it is ever given.
    """

    version: str
    settings: str
    sleeves: list[list[str]]
    takes_new_symbols: bool


class Adjustment(TypedDict):
    """A deposit, split, dividend, interest payment, fee or corrected price, as `kind` says.

    `amount` is the cash that came in, a split's new shares for one old, or the corrected price. A
    dividend's amount is for each share, but in a broker's export it is the whole payment.
    """

    date: str
    kind: str
    symbol: str
    amount: float


class Trade(TypedDict):
    """One fill, as a broker's export lists it. A sale has negative `shares`."""

    date: str
    symbol: str
    shares: float
    price: float
    fee: float


class Export(TypedDict):
    """The fills and cash payments that a broker lists from the date `first` to `last`.

    Only an export that `lists_trades` replaces the fills that were assumed on its dates.
    """

    first: str
    last: str
    lists_trades: bool
    fills: list[Trade]
    cash: list[Adjustment]


class SizedPosition(TypedDict):
    """One of the model's positions, in the shares that the journal's equity bought on `date`."""

    date: str
    shares: Shares


class Listing(TypedDict):
    """What a journal stores about a symbol, apart from its bars.

    `factor` turns a download's prices into stored ones. `is_utc` says whether the bars' times have
    a zone. `closes_at` is the hour of the daily close in UTC, if the source gave it.
    """

    factor: float
    is_utc: bool
    currency: str | None
    closes_at: float | None


class Evening(TypedDict):
    """The record of one `open` or `update`: the orders that it gave, and the new facts it used."""

    # The account at the last close, before this evening's orders.
    date: str
    cash: float
    equity: float
    holdings: Shares
    # The shares to hold, the orders that get there, and the positions that add up to the target.
    target: Shares
    orders: Shares
    positions: dict[str, SizedPosition]
    # The columns of the record's prices, and the symbols that are new or have changed.
    columns: list[str]
    listings: dict[str, Listing]
    # The splits, dividends and corrections that the download showed.
    found: list[Adjustment]
    # The broker's fills, the holdings that the user stated, and those less the journal's.
    export: Export | None
    stated: Shares | None
    differences: Shares
    # New or changed entries of the map from the broker's symbols to the journal's.
    symbol_map: dict[str, str]
    # Hashes of the user's code, and of the model's decisions before this date.
    code: str
    past: str
    # How many newer bars should have existed.
    bars_behind: int
    # The doubts that the user accepted, and the notes that are given only once. Later evenings
    # recognise both by their text.
    accepted: list[str]
    notes: list[str]


@dataclass
class Records:
    """All of a journal's records, parsed and sorted by kind, oldest first.

    `prices[i]` holds the packed bars that `evenings[i]` added. `entries` are the deposits, splits
    and dividends that the user gave to `journal record`.
    """

    opening: Opening
    evenings: list[Evening] = field(default_factory=list)
    prices: list[bytes] = field(default_factory=list)
    entries: list[Adjustment] = field(default_factory=list)

    @classmethod
    def of(cls, rows: Sequence[Row]) -> Self:
        """Parse the rows of a journal's file. The first is its opening."""
        evening_rows = [row for row in rows if row.kind == EVENING]
        return cls(
            opening=json.loads(rows[0].facts),
            evenings=[json.loads(row.facts) for row in evening_rows],
            prices=[row.prices for row in evening_rows],
            entries=[json.loads(row.facts) for row in rows if row.kind == ENTRY],
        )

    def evenings_in_force(self) -> Iterator[tuple[int, Evening]]:
        """Yield the last evening of each date, with its index in `evenings`.

        When an evening was run more than once, only the orders of its last run count.
        """
        for number, evening in enumerate(self.evenings):
            is_last = number == len(self.evenings) - 1
            if is_last or self.evenings[number + 1]["date"] != evening["date"]:
                yield number, evening

    @property
    def found_in_prices(self) -> list[Adjustment]:
        """The splits, dividends and corrections that the downloads of all evenings showed."""
        return [adjustment for evening in self.evenings for adjustment in evening["found"]]

    @property
    def entries_in_force(self) -> list[Adjustment]:
        """The user's entries that still count.

        Every deposit does. A split or dividend replaces an earlier one of the same symbol and date.
        """
        latest: dict[object, Adjustment] = {}
        for number, entry in enumerate(self.entries):
            if entry["kind"] == "deposit":
                latest[number] = entry
            else:
                latest[entry["kind"], entry["symbol"], entry["date"]] = entry
        return list(latest.values())

    @property
    def symbol_map(self) -> dict[str, str]:
        """The journal's name for each broker's symbol that the user has ever mapped."""
        return {
            theirs: ours
            for evening in self.evenings
            for theirs, ours in evening["symbol_map"].items()
        }
