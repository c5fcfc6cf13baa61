"""A journal's prices, with a download's new bars after them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce

import pandas as pd

from kalmanbt import InputError, UnknownSymbol, listing
from kalmanbt.feeds import Data, Loader, PriceSeries, Progress, by_period, infer_frequency, stamp
from kalmanbt.journal._chain import Chained, chain
from kalmanbt.journal._facts import Adjustment, Listing, Records
from kalmanbt.journal._stored_prices import (
    listings_of,
    packed,
    series_of,
    stored_bars,
    whole_bars,
)
from kalmanbt.research.following import loaded
from kalmanbt.research.inputs import Loaded, TradeRequest
from kalmanbt.settings import DataSettings, Settings

_ENOUGH_TO_JUDGE = 10


def with_real_closes(settings: Settings) -> Settings:
    return replace(settings, data=replace(settings.data, real_close=True))


def _each_found(
    symbols: Sequence[str], data: Data, settings: DataSettings, progress: Progress | None
) -> list[PriceSeries]:
    """Under the journal's names. One that has gone is left to the check for legs that lag."""
    loader, found = Loader(data, settings, progress), {}
    try:
        found = dict(zip(symbols, loader.load(symbols), strict=True))
    except UnknownSymbol:
        for symbol in symbols:
            with suppress(UnknownSymbol):
                [found[symbol]] = loader.load([symbol])
        if not found:
            raise
    return [replace(series, symbol=symbol) for symbol, series in found.items()]


def download(
    records: Records,
    request: TradeRequest,
    settings: Settings,
    data: Data,
    progress: Progress | None,
) -> list[PriceSeries]:
    """From `data` if it is given, or else from where the journal was opened."""
    settings, symbols = with_real_closes(settings), list(listings_of(records))
    source = request.data
    if source is None or isinstance(source, Loaded) or records.opening["takes_new_symbols"]:
        return loaded(request, settings, None, progress)[0]
    try:
        return _each_found(symbols, source, settings.data, progress)
    except UnknownSymbol:
        if data is not None:
            raise
        return loaded(request, settings, None, progress)[0]


def _require_same_bars(stored: pd.DataFrame, series: PriceSeries) -> None:
    old, new = stored.index, series.bars.index
    if (old.tz is None) != (new.tz is None):
        raise InputError(
            f"{series.symbol}'s times have {'no' if new.tz is None else 'a'} zone, unlike the "
            "journal's. Use the same source and --timezone as before."
        )
    if min(len(old), len(new)) >= _ENOUGH_TO_JUDGE:
        usual, given = infer_frequency(old[-250:]), infer_frequency(new[-250:])
        if not 0.4 < usual.days_apart / given.days_apart < 2.5:
            raise InputError(
                f"The journal has {usual.name} bars of {series.symbol}, and these are {given.name}."
            )


@dataclass
class Prices:
    """`bars` are the stored ones and then the `new`. `changed` has the listings that are new."""

    bars: dict[str, pd.DataFrame]
    listings: dict[str, Listing]
    new: dict[str, pd.DataFrame] = field(default_factory=dict)
    changed: dict[str, Listing] = field(default_factory=dict)
    found: list[Adjustment] = field(default_factory=list)
    doubts: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def stored(cls, records: Records) -> "Prices":
        return cls(stored_bars(records), listings_of(records))

    @property
    def legs(self) -> list[PriceSeries]:
        return [series_of(s, self.bars[s], listing) for s, listing in self.listings.items()]

    def packed(self) -> tuple[list[str], bytes]:
        numbers = {symbol: number for number, symbol in enumerate(self.listings)}
        return packed({numbers[symbol]: bars for symbol, bars in self.new.items()})

    def _add(self, series: PriceSeries, chained: Chained) -> None:
        symbol, bars = series.symbol, chained.bars
        self.found += chained.found
        self.doubts[symbol] = chained.doubts
        self.notes += chained.notes
        if bars.empty:
            return
        listing = Listing(
            factor=chained.factor,
            is_utc=bars.index.tz is not None,
            currency=series.currency,
            closes_at=series.closes_at,
        )
        if listing != self.listings.get(symbol):
            self.listings[symbol] = self.changed[symbol] = listing
        self.new[symbol] = bars
        self.bars[symbol] = pd.concat([self.bars[symbol], bars]) if symbol in self.bars else bars

    def append(self, fresh: Sequence[PriceSeries], records: Records, is_aligned: bool) -> None:
        """Where the model sees only the dates that all symbols have, later ones must wait."""
        fresh = by_period(fresh) if len({_frequency_name(s) for s in fresh}) == 1 else fresh
        since = pd.Timestamp(records.evenings[-1]["date"]) if records.evenings else None
        for series in (series for series in fresh if series.symbol in self.bars):
            _require_same_bars(self.bars[series.symbol], series)
        until = _last_shared(fresh, len(self.bars)) if is_aligned else None
        is_selection = records.opening["takes_new_symbols"]
        for series in fresh:
            symbol, bars = series.symbol, whole_bars(series)
            bars = bars if until is None else bars[bars.index <= until]
            if since is None:
                self._add(series, Chained(bars, 1.0))
            elif symbol not in self.bars:
                self._add(
                    series, Chained(bars[bars.index > since][: is_selection * len(bars)], 1.0)
                )
            elif len(bars):
                splits = [
                    e for e in records.entered if (e["kind"], e["symbol"]) == ("split", symbol)
                ]
                factor = self.listings[symbol]["factor"]
                self._add(series, chain(symbol, self.bars[symbol], bars, since, factor, splits))
        self._note_corrections(records)

    def _note_corrections(self, records: Records) -> None:
        """Each is told once."""
        known = {(each["symbol"], each["date"], each["kind"]) for each in records.found}
        self.found = [e for e in self.found if (e["symbol"], e["date"], e["kind"]) not in known]
        corrected = [f"{e['symbol']} {e['date']}" for e in self.found if e["kind"] == "correction"]
        if corrected:
            self.notes.append(
                f"The download has corrected these bars: {listing(corrected, 6)}. The journal "
                "keeps the prices that it acted on."
            )


def _frequency_name(series: PriceSeries) -> str:
    return infer_frequency(series.bars.index[-250:]).name


def _last_shared(fresh: Sequence[PriceSeries], wanted: int) -> pd.Timestamp:
    """Where there is none, a moment before them all."""
    indexes = [series.bars.index for series in fresh]
    shared = reduce(pd.Index.intersection, indexes)
    if len(shared) and len(fresh) >= wanted:
        return shared.max()
    if not wanted:
        spans = (
            f"{s.symbol} {stamp(i[0])} to {stamp(i[-1])}"
            for s, i in zip(fresh, indexes, strict=True)
        )
        raise InputError(f"The symbols have no common dates: {listing(spans)}.")
    return min(index[0] for index in indexes) - pd.Timedelta(seconds=1)
