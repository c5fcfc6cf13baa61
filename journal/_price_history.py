"""Download a journal's symbols, and append the new bars to its stored prices."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import itemgetter

import pandas as pd

from kalmanbt import InputError, UnknownSymbol, join_names
from kalmanbt.feeds import (
    Data,
    Loader,
    PriceSeries,
    Progress,
    format_moment,
    infer_frequency,
    relabel_by_period,
)
from kalmanbt.journal._chain import NewBars, chain_download
from kalmanbt.journal._facts import Adjustment, Listing, Records
from kalmanbt.journal._stored_prices import (
    listings_of,
    model_series,
    pack_bars,
    storable_bars,
    unpack_bars,
)
from kalmanbt.research.following import load_followed_prices
from kalmanbt.research.inputs import LoadedPrices, TradeRequest
from kalmanbt.settings import DataSettings, Settings

# A frequency is inferred from this many of the latest bars, and is not trusted on too few.
_FREQUENCY_BARS = 250
_LEAST_FREQUENCY_BARS = 10
# Bars are of the same frequency if the ratio of their spacings lies between these.
_LEAST_SPACING_RATIO = 0.4
_GREATEST_SPACING_RATIO = 2.5


def with_real_closes(settings: Settings) -> Settings:
    """Return settings that make the readers keep each real close beside the adjusted one."""
    return replace(settings, data=replace(settings.data, real_close=True))


def _load_available(
    symbols: Sequence[str], data: Data, settings: DataSettings, progress: Progress | None
) -> list[PriceSeries]:
    """Load those of the symbols that `data` still has, under the journal's names for them.

    It is an error only if all are gone. A missing one is left to the check for legs that lag.
    """
    loader = Loader(data, settings, progress)
    by_symbol = {}
    try:
        by_symbol = dict(zip(symbols, loader.load(symbols), strict=True))
    except UnknownSymbol:
        for symbol in symbols:
            with suppress(UnknownSymbol):
                [by_symbol[symbol]] = loader.load([symbol])
        if not by_symbol:
            raise
    return [replace(series, symbol=symbol) for symbol, series in by_symbol.items()]


def download_prices(
    records: Records,
    request: TradeRequest,
    settings: Settings,
    data: Data,
    progress: Progress | None,
) -> list[PriceSeries]:
    """Load this evening's prices: from `data` if it is given, or else from the journal's source.

    `data` is what the user gave to this update. `request` already names it as its source.
    """
    settings = with_real_closes(settings)
    symbols = list(listings_of(records))
    source = request.data
    if source is None or isinstance(source, LoadedPrices) or records.opening["takes_new_symbols"]:
        return load_followed_prices(request, settings, None, progress)[0]
    try:
        return _load_available(symbols, source, settings.data, progress)
    except UnknownSymbol:
        if data is not None:
            raise
        return load_followed_prices(request, settings, None, progress)[0]


def _require_like_stored(stored: pd.DataFrame, series: PriceSeries) -> None:
    """Refuse a download that differs from the stored bars in frequency, or in having a zone."""
    old_times = stored.index
    new_times = series.bars.index
    if (old_times.tz is None) != (new_times.tz is None):
        raise InputError(
            f"{series.symbol}'s times have {'no' if new_times.tz is None else 'a'} zone, unlike "
            "the journal's. Use the same source and --timezone as before."
        )
    if min(len(old_times), len(new_times)) >= _LEAST_FREQUENCY_BARS:
        old = infer_frequency(old_times[-_FREQUENCY_BARS:])
        new = infer_frequency(new_times[-_FREQUENCY_BARS:])
        if not _LEAST_SPACING_RATIO < old.days_apart / new.days_apart < _GREATEST_SPACING_RATIO:
            raise InputError(
                f"The journal has {old.name} bars of {series.symbol}, and these are {new.name}."
            )


@dataclass
class PriceHistory:
    """A journal's prices by symbol: the stored bars, followed by any that this evening appends.

    `bars` and `listings` cover both. The other fields are this evening's alone: what it must store,
    the splits, dividends and corrections that its download showed, and the doubts that it raised.
    """

    bars: dict[str, pd.DataFrame]
    listings: dict[str, Listing]
    new_bars: dict[str, pd.DataFrame] = field(default_factory=dict)
    new_listings: dict[str, Listing] = field(default_factory=dict)
    adjustments: list[Adjustment] = field(default_factory=list)
    doubts: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, records: Records) -> "PriceHistory":
        """Read the prices that a journal's records hold."""
        return cls(unpack_bars(records), listings_of(records))

    @property
    def legs(self) -> list[PriceSeries]:
        """Each symbol's prices, as the model sees them."""
        return [
            model_series(symbol, self.bars[symbol], listing)
            for symbol, listing in self.listings.items()
        ]

    def pack_new_bars(self) -> tuple[list[str], bytes]:
        """Pack the appended bars for an evening's record. Return the columns and the bytes."""
        numbers = {symbol: number for number, symbol in enumerate(self.listings)}
        return pack_bars({numbers[symbol]: bars for symbol, bars in self.new_bars.items()})

    def _add(self, series: PriceSeries, new: NewBars) -> None:
        """Append one symbol's new bars, and keep their adjustments, doubts, notes and `Listing`."""
        symbol = series.symbol
        bars = new.bars
        self.adjustments += new.adjustments
        self.doubts[symbol] = new.doubts
        self.notes += new.notes
        if bars.empty:
            return

        listing = Listing(
            factor=new.factor,
            is_utc=bars.index.tz is not None,
            currency=series.currency,
            closes_at=series.closes_at,
        )
        if listing != self.listings.get(symbol):
            self.listings[symbol] = listing
            self.new_listings[symbol] = listing
        self.new_bars[symbol] = bars
        self.bars[symbol] = pd.concat([self.bars[symbol], bars]) if symbol in self.bars else bars

    def append(self, download: Sequence[PriceSeries], records: Records, is_aligned: bool) -> None:
        """Chain each downloaded symbol's new bars on to its stored ones.

        `is_aligned` means that the model sees only the dates that all its symbols have. Bars after
        the last such date then wait for a later evening.
        """
        if len({_frequency_name(series) for series in download}) == 1:
            download = relabel_by_period(download)
        since = pd.Timestamp(records.evenings[-1]["date"]) if records.evenings else None
        for series in download:
            if series.symbol in self.bars:
                _require_like_stored(self.bars[series.symbol], series)
        until = _last_shared_date(download, len(self.bars)) if is_aligned else None

        for series in download:
            symbol = series.symbol
            bars = storable_bars(series)
            if until is not None:
                bars = bars[bars.index <= until]

            if since is None:  # The first evening stores the whole history.
                self._add(series, NewBars(bars, 1.0))
            elif symbol not in self.bars:
                # A new symbol's earlier bars would change the model's past, so they are left out.
                bars = bars[bars.index > since]
                if not records.opening["takes_new_symbols"]:
                    bars = bars[:0]
                self._add(series, NewBars(bars, 1.0))
            elif len(bars):
                splits = [
                    entry
                    for entry in records.entries_in_force
                    if entry["kind"] == "split" and entry["symbol"] == symbol
                ]
                factor = self.listings[symbol]["factor"]
                new = chain_download(symbol, self.bars[symbol], bars, since, factor, splits)
                self._add(series, new)
        self._note_corrections(records)

    def _note_corrections(self, records: Records) -> None:
        """Drop the adjustments that earlier evenings found, and note the new corrections."""
        key = itemgetter("symbol", "date", "kind")
        known = set(map(key, records.found_in_prices))
        self.adjustments = [found for found in self.adjustments if key(found) not in known]

        corrected = [
            f"{found['symbol']} {found['date']}"
            for found in self.adjustments
            if found["kind"] == "correction"
        ]
        if corrected:
            self.notes.append(
                f"The download has corrected these bars: {join_names(corrected, 6)}. The journal "
                "keeps the prices that it acted on."
            )


def _frequency_name(series: PriceSeries) -> str:
    return infer_frequency(series.bars.index[-_FREQUENCY_BARS:]).name


def _last_shared_date(download: Sequence[PriceSeries], stored_symbols: int) -> pd.Timestamp:
    """Find the last date on which every symbol has a bar.

    If there is none, or the download has fewer symbols than are stored, return a time before all
    its bars, so that nothing is appended. On a journal's first evening that is an error.
    """
    indexes = [series.bars.index for series in download]
    shared = reduce(pd.Index.intersection, indexes)
    if len(shared) and len(download) >= stored_symbols:
        return shared.max()
    if not stored_symbols:
        spans = (
            f"{series.symbol} {format_moment(index[0])} to {format_moment(index[-1])}"
            for series, index in zip(download, indexes, strict=True)
        )
        raise InputError(f"The symbols have no common dates: {join_names(spans)}.")
    return min(index[0] for index in indexes) - pd.Timedelta(seconds=1)
