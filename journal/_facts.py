"""What a journal's records hold. Dates are ISO text, and shares are those of their own day."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self, TypedDict

from kalmanbt.journal._database import Stored

Shares = dict[str, float]
OPENING, EVENING, ENTRY = "opening", "evening", "entry"


class Opening(TypedDict):
    """`settings` is a settings.toml. One that `takes_new_symbols` selects from all it sees."""

    version: str
    settings: str
    sleeves: list[list[str]]
    takes_new_symbols: bool


class Adjustment(TypedDict):
    """A deposit, split, dividend, interest, fee or correction.

    `amount` is a split's ratio, or a corrected price. A dividend's is for each share, but in a
    broker's export it is the whole payment.
    """

    date: str
    kind: str
    symbol: str
    amount: float


class Trade(TypedDict):
    date: str
    symbol: str
    shares: float
    price: float
    fee: float


class Export(TypedDict):
    """A broker's account of the time from `first` to `last`."""

    first: str
    last: str
    lists_trades: bool
    fills: list[Trade]
    cash: list[Adjustment]


class Sized(TypedDict):
    """A position of the model's, at the journal's own size."""

    date: str
    shares: Shares


class Listing(TypedDict):
    """What is needed of a symbol beside its bars. `factor` turns a download into stored prices."""

    factor: float
    is_utc: bool
    currency: str | None
    closes_at: float | None


class Evening(TypedDict):
    """The answer that was given, and all that lay behind it and was new."""

    date: str
    cash: float
    equity: float
    holdings: Shares
    target: Shares
    orders: Shares
    positions: dict[str, Sized]
    # The columns of the record's prices, and the symbols that are new or have changed.
    columns: list[str]
    listings: dict[str, Listing]
    found: list[Adjustment]
    export: Export | None
    stated: Shares | None
    differences: Shares
    symbol_map: dict[str, str]
    # Hashes of the user's code, and of the model's decisions before this date.
    code: str
    past: str
    bars_behind: int
    accepted: list[str]
    notes: list[str]


@dataclass
class Records:
    """Oldest first. `prices` go with the `evenings`, and `entries` are the user's own."""

    opening: Opening
    evenings: list[Evening] = field(default_factory=list)
    prices: list[bytes] = field(default_factory=list)
    entries: list[Adjustment] = field(default_factory=list)

    @classmethod
    def of(cls, stored: Sequence[Stored]) -> Self:
        evenings = [record for record in stored if record.kind == EVENING]
        return cls(
            json.loads(stored[0].facts),
            [json.loads(record.facts) for record in evenings],
            [record.prices for record in evenings],
            [json.loads(record.facts) for record in stored if record.kind == ENTRY],
        )

    def in_force(self) -> Iterator[tuple[int, Evening]]:
        """With their numbers. An evening that was repeated has only its last answer's orders."""
        for number, evening in enumerate(self.evenings):
            following = self.evenings[number + 1 : number + 2]
            if not following or following[0]["date"] != evening["date"]:
                yield number, evening

    @property
    def found(self) -> list[Adjustment]:
        """What the prices showed."""
        return [each for evening in self.evenings for each in evening["found"]]

    @property
    def entered(self) -> list[Adjustment]:
        """A later split or dividend replaces one of the same symbol and date."""
        latest = {
            number
            if each["kind"] == "deposit"
            else (each["kind"], each["symbol"], each["date"]): each
            for number, each in enumerate(self.entries)
        }
        return list(latest.values())

    @property
    def symbol_map(self) -> dict[str, str]:
        return {k: v for evening in self.evenings for k, v in evening["symbol_map"].items()}
