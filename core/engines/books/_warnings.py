"""What the reader of a backtest must be told, from its books."""

from collections.abc import Iterator

import numpy as np

from kalmanbt.account import rate_notes
from kalmanbt.engines.books._books import Books
from kalmanbt.engines.books._trades import fills_table
from kalmanbt.feeds import Market, stamp
from kalmanbt.numerics import Floats

_OFTEN, _LITTLE = 0.05, 0.05
_FEW_BARS = 5
_MAINTENANCE = 0.25


def net_exposures(values: Floats) -> Floats:
    """Net over gross, on each invested row of a (bar, leg) array of holdings' values."""
    gross = np.abs(values).sum(axis=1)
    invested = np.flatnonzero(gross > 0)
    return np.asarray(np.abs(values.sum(axis=1).take(invested)) / gross.take(invested))


def _ending(market: Market, books: Books) -> Iterator[str]:
    last = stamp(market.index[len(books.equity) - 1])
    if books.growth[-1] <= 0:
        yield (
            f"the account of {market.name} was ruined on {last}: equity reached zero (it ended at "
            f"{books.equity[-1]:,.0f}) and trading stopped."
        )
    elif len(books.equity) < len(market):
        yield f"it stopped the run on {last}, and its equity is kept from then on."
    if not books.entries:
        yield f"no order was filled on {market.name}."


def _sizes(market: Market, books: Books, values: Floats) -> Iterator[str]:
    if books.recording is not None:
        one_sided = net_exposures(values) > 1 - 1e-9
        if len(books.recording.weights) > 1 and len(one_sided) and one_sided.mean() >= _OFTEN:
            yield (
                f"a negative hedge ratio put all legs of {market.name} on the same side for "
                f"{one_sided.mean():.0%} of the time invested. That is a bet on the market, 100% "
                "net long or short, and no hedge."
            )
    elif books.entries and books.equity.min() > 0:
        held = np.abs(values[: len(books.equity)]).sum(axis=1) / books.equity
        filled = (
            abs(e.shares) * e.price * e.multiplier / books.equity[e.bar] for e in books.entries
        )
        if (used := max(held.max(), *filled)) < _LITTLE:
            yield (
                f"it used at most {100 * used:.2g}% of the cash, so its return is near zero "
                "whatever it does. An order with no size is for one share: try --sizer percent:90."
            )


def _ended_legs(market: Market, values: Floats) -> Iterator[str]:
    for leg, present in enumerate(() if market.present is None else market.present):
        own = np.flatnonzero(present)
        usual_gap = np.median(np.diff(own)) if len(own) > 1 else 1
        if values[-1, leg] and len(market) - 1 - own[-1] > _FEW_BARS * usual_gap:
            yield (
                f"{market.symbols[leg]} has no prices after {stamp(market.index[own[-1]])}. It is "
                "still held, at its last price, which a delisted stock seldom fetches."
            )


def _idle_fills(market: Market, books: Books) -> Iterator[str]:
    # Currencies and indices have no volume on any bar.
    idle = (market.volume == 0) & (market.volume > 0).any(axis=1, keepdims=True)
    if not idle.any():
        return
    fills = fills_table(market, books.entries)
    legs = [market.symbols.index(symbol) for symbol in fills["symbol"]]
    unreal = fills[idle[legs, market.index.get_indexer(fills["date"])]] if legs else fills
    if len(unreal):
        yield (
            f"{len(unreal):,} of {len(fills):,} fills are on bars with zero volume, when nothing "
            f"traded; the first is {unreal['symbol'].iloc[0]} on {stamp(unreal['date'].iloc[0])}. "
            "Remove those bars from the data."
        )


def _margin(market: Market, books: Books, values: Floats) -> Iterator[str]:
    account, gross = books.account, np.abs(values[: len(books.equity)]).sum(axis=1)
    thin = np.flatnonzero(books.equity < _MAINTENANCE * gross * (1 - 1e-9))
    # Futures have margins of their own, far below a share's.
    if len(thin) and not any(term.startswith(("margin", "mult")) for term in account.own.others):
        yield (
            f"on {stamp(market.index[thin[0]])} equity fell under {_MAINTENANCE:.0%} of gross "
            f"exposure, as it did on {len(thin):,} bars in all. A broker would call for margin or "
            "sell, which is not simulated."
        )
    if account.has_interest:
        if any(term.startswith("leverage") for term in account.own.others):
            yield "what Backtrader's own leverage lends pays no --cash-rate or --margin-bps."
    elif (
        account.leverage > 1
        and (values[: len(books.equity)].sum(axis=1) > 1.05 * books.equity).any()
    ):
        yield "it borrows cash for free. Give --cash-rate and --margin-bps."
    yield from rate_notes(account, market, books.first_bar)


def collect_notes(market: Market, books: Books, values: Floats) -> list[str]:
    notes = list(books.notes)
    for order in books.refused[:1]:
        notes.append(
            f"the broker rejected {len(books.refused)} order(s), mostly for lack of "
            f"cash; the first was for {order.shares:g} {market.symbols[order.leg]} on "
            f"{stamp(market.index[order.bar])}. Order less than all cash, to leave room for "
            "costs and gaps."
        )
    if books.flows.any():
        notes.append(
            f"it paid in {books.flows.clip(min=0).sum():,.0f} and took out "
            f"{np.abs(books.flows.clip(max=0)).sum():,.0f}. Returns are time-weighted, "
            "and leave that out."
        )
    return [
        *notes,
        *_ending(market, books),
        *_margin(market, books, values),
        *_idle_fills(market, books),
        *_sizes(market, books, values),
        *_ended_legs(market, values),
    ]
