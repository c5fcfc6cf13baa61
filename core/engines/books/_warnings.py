"""The warnings that the reader of a backtest needs, found in its books.

Throughout, `values` are the signed values of the holdings, as (bar, leg).
"""

from collections.abc import Iterator

import numpy as np

from kalmanbt.account import rate_notes
from kalmanbt.engines.books._books import Books
from kalmanbt.engines.books._trades import fills_table
from kalmanbt.feeds import Market, format_moment
from kalmanbt.numerics import Floats

# Each of these is the point from which something is worth a warning.
_UNHEDGED_TIME = 0.05  # The part of the time invested that all legs are on one side.
_LITTLE_CASH = 0.05  # The largest position, as a part of equity.
_MISSING_BARS = 5  # How many of its usual gaps between bars a symbol's prices end early.
_MAINTENANCE_MARGIN = 0.25  # Equity as a part of gross exposure.
_BORROWING_EXPOSURE = 1.05  # Net exposure as a multiple of equity.
_ALMOST_ONE = 1 - 1e-9


def net_exposures(values: Floats) -> Floats:
    """Return |net| / gross exposure on each invested bar, from (bar, leg) values of holdings."""
    gross = np.abs(values).sum(axis=1)
    invested = np.flatnonzero(gross > 0)
    return np.asarray(np.abs(values.sum(axis=1).take(invested)) / gross.take(invested))


def _ending_notes(market: Market, books: Books) -> Iterator[str]:
    """Warn if the account was ruined, the run was stopped early, or nothing was ever filled."""
    last_date = format_moment(market.index[len(books.equity) - 1])
    if books.growth[-1] <= 0:
        yield (
            f"the account of {market.name} was ruined on {last_date}: equity reached zero (it "
            f"ended at {books.equity[-1]:,.0f}) and trading stopped."
        )
    elif len(books.equity) < len(market):
        yield f"the strategy stopped the run on {last_date}, and its equity is kept from then on."
    if not books.entries:
        yield f"no order was filled on {market.name}."


def _position_notes(market: Market, books: Books, values: Floats) -> Iterator[str]:
    """Warn if a hedge's legs were often all on one side, or a strategy used almost no cash."""
    if books.recording is not None:
        one_sided = net_exposures(values) > _ALMOST_ONE
        is_hedge = len(books.recording.weights) > 1
        if is_hedge and len(one_sided) and one_sided.mean() >= _UNHEDGED_TIME:
            yield (
                f"a negative hedge ratio put all legs of {market.name} on the same side for "
                f"{one_sided.mean():.0%} of the time invested. That is a bet on the market, 100% "
                "net long or short, and no hedge."
            )
    elif books.entries and books.equity.min() > 0:
        held = np.abs(values[: len(books.equity)]).sum(axis=1) / books.equity
        filled = (
            abs(entry.shares) * entry.price * entry.multiplier / books.equity[entry.bar]
            for entry in books.entries
        )
        used = max(held.max(), *filled)
        if used < _LITTLE_CASH:
            yield (
                f"the strategy used at most {100 * used:.2g}% of the cash, so its return is near "
                "zero whatever it does. An order with no size is for one share: try --sizer "
                "percent:90."
            )


def _delisting_notes(market: Market, values: Floats) -> Iterator[str]:
    """Warn of each symbol that is still held well after its prices end."""
    if market.present is None:
        return

    for leg, present in enumerate(market.present):
        priced_bars = np.flatnonzero(present)
        usual_gap = np.median(np.diff(priced_bars)) if len(priced_bars) > 1 else 1
        if values[-1, leg] and len(market) - 1 - priced_bars[-1] > _MISSING_BARS * usual_gap:
            last_date = format_moment(market.index[priced_bars[-1]])
            yield (
                f"{market.symbols[leg]} has no prices after {last_date}. It is still held, at its "
                "last price, which a delisted stock seldom fetches."
            )


def _zero_volume_notes(market: Market, books: Books) -> Iterator[str]:
    """Warn of fills on bars when nothing traded."""
    # Currencies and indices have no volume on any bar.
    is_idle = (market.volume == 0) & (market.volume > 0).any(axis=1, keepdims=True)
    if not is_idle.any():
        return

    fills = fills_table(market, books.entries)
    legs = [market.symbols.index(symbol) for symbol in fills["symbol"]]
    if not legs:
        return

    unreal = fills[is_idle[legs, market.index.get_indexer(fills["date"])]]
    if len(unreal):
        yield (
            f"{len(unreal):,} of {len(fills):,} fills are on bars with zero volume, when nothing "
            f"traded; the first is {unreal['symbol'].iloc[0]} on "
            f"{format_moment(unreal['date'].iloc[0])}. "
            "Remove those bars from the data."
        )


def _financing_notes(market: Market, books: Books, values: Floats) -> Iterator[str]:
    """Warn of margin calls that were not simulated, free loans, and doubtful interest rates."""
    account = books.account
    values = values[: len(books.equity)]
    gross = np.abs(values).sum(axis=1)
    thin_bars = np.flatnonzero(books.equity < _MAINTENANCE_MARGIN * gross * _ALMOST_ONE)
    # Futures have margins of their own, far below a share's.
    has_futures = any(term.startswith(("margin", "mult")) for term in account.own.others)
    if len(thin_bars) and not has_futures:
        yield (
            f"on {format_moment(market.index[thin_bars[0]])} equity fell under "
            f"{_MAINTENANCE_MARGIN:.0%} "
            f"of gross exposure, as it did on {len(thin_bars):,} bars in all. A broker would call "
            "for margin or sell, which is not simulated."
        )

    if account.has_interest:
        if any(term.startswith("leverage") for term in account.own.others):
            yield "what Backtrader's own leverage lends pays no --cash-rate or --margin-bps."
    elif account.leverage > 1 and (values.sum(axis=1) > _BORROWING_EXPOSURE * books.equity).any():
        yield "the account borrows cash for free. Give --cash-rate and --margin-bps."
    yield from rate_notes(account, market, books.first_bar)


def collect_notes(market: Market, books: Books, values: Floats) -> list[str]:
    """List every warning about a run: the engine's own notes, and those found in its books."""
    notes = list(books.notes)
    if books.refused:
        first = books.refused[0]
        notes.append(
            f"the broker rejected {len(books.refused)} order(s), mostly for lack of "
            f"cash; the first was for {first.shares:g} {market.symbols[first.leg]} on "
            f"{format_moment(market.index[first.bar])}. Order less than all cash, "
            "to leave room for "
            "costs and gaps."
        )
    if books.flows.any():
        notes.append(
            f"the strategy paid in {books.flows.clip(min=0).sum():,.0f} and took out "
            f"{np.abs(books.flows.clip(max=0)).sum():,.0f}. Returns are time-weighted, "
            "and leave that out."
        )
    return [
        *notes,
        *_ending_notes(market, books),
        *_financing_notes(market, books, values),
        *_zero_volume_notes(market, books),
        *_position_notes(market, books, values),
        *_delisting_notes(market, values),
    ]
