"""Re-run a strategy with later bars altered, and compare the orders that came before them."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanbt._errors import InputError
from kalmanbt.engines.event._broker import Placed
from kalmanbt.feeds._load import Progress
from kalmanbt.feeds._market import Market
from kalmanbt.feeds._series import stamp
from kalmanbt.reports.pages._check import Check
from kalmanbt.runners.recipes._recipe import Recipe

# Large enough to flip a comparison with the future, whichever way it ran.
_JUMP = 0.4


def _orders(
    recipe: Recipe, market: Market, last_bar: int | None
) -> tuple[list[Placed], Exception | None]:
    """The orders up to `last_bar`, and the error if the strategy read past the end of the data."""
    states = random.getstate(), np.random.get_state()
    random.seed(0)
    np.random.seed(0)
    session = recipe.session(market, last_bar)
    try:
        with recipe.blaming():
            session.run()
    except (IndexError, InputError) as error:
        if not (isinstance(error.__cause__ or error, IndexError) and session.broker.placed):
            raise
        return session.broker.placed, error
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
    return session.broker.placed, None


def _alterations(market: Market, cut: int) -> Iterator[Market]:
    """Later bars jump up, then down, with legs moving apart, and take a new random path."""
    legs, later = len(market.symbols), len(market) - cut - 1
    apart = np.where(np.arange(legs) % 2, -1.0, 1.0)[:, np.newaxis]
    rng = np.random.default_rng(cut)
    for sign in (1, -1):
        moves = np.zeros((legs, len(market)))
        wander = rng.normal(0, _JUMP / 2 / np.sqrt(later), (legs, later)).cumsum(axis=1)
        moves[:, cut + 1 :] = sign * _JUMP * apart + wander - wander[:, :1]
        yield replace(market.scaled(np.exp(moves)), volume=market.volume * np.exp(3 * moves))


def _cuts(orders: Sequence[Placed], bars: int, count: int) -> list[int]:
    """Mostly bars with an order, where a peek would show, and some spread over the rest."""
    busy = sorted({order.bar for order in orders if order.bar < bars - 1}) or [0]
    at_orders = {busy[round(at)] for at in np.linspace(0, len(busy) - 1, count - count // 3)}
    spread = np.linspace(0, bars - 2, count // 3 + 2)[1:-1].round().astype(int)
    return sorted(at_orders | set(spread.tolist()))


def _first_difference(before: Sequence[Placed], after: Sequence[Placed], cut: int) -> int | None:
    def same(a: Placed, b: Placed) -> bool:
        numbers = np.array([[o.shares, *o.prices] for o in (a, b)], dtype=float)
        close = np.allclose(numbers[0], numbers[1], rtol=1e-9, atol=0, equal_nan=True)
        return (a.bar, a.leg, a.kind) == (b.bar, b.leg, b.kind) and close

    first, second = ([order for order in orders if order.bar <= cut] for orders in (before, after))
    for a, b in zip(first, second, strict=False):
        if a != b and not same(a, b):
            return min(a.bar, b.bar)
    extra = first[len(second) :] + second[len(first) :]
    return extra[0].bar if extra else None


def _spelled(orders: Sequence[Placed], bar: int, market: Market) -> str:
    texts = [
        f"{'buy' if o.shares > 0 else 'sell'} {abs(o.shares):.8g} {market.symbols[o.leg]}"
        + "".join(f" at {price:.8g}" for price in o.prices if price)
        for o in orders
        if o.bar == bar
    ]
    return ", ".join(texts) or "no order"


def look_for_peeks(recipe: Recipe, market: Market, count: int, progress: Progress) -> Check:
    name = recipe.name
    original, overrun = _orders(recipe, market, None)
    if not original:
        raise InputError(f"{name} placed no orders on {market.name}, so there is nothing to check.")
    if _first_difference(original, _orders(recipe, market, None)[0], len(market)) is not None:
        raise InputError(
            f"{name} gives different orders on the same data. Seed it, then check again."
        )
    cuts, rows = _cuts(original, len(market), count), []
    for done, cut in enumerate(cuts, 1):
        for altered in _alterations(market, cut):
            orders = _orders(recipe, altered, cut)[0]
            if (bar := _first_difference(original, orders, cut)) is not None:
                spelled = (_spelled(found, bar, market) for found in (original, orders))
                rows.append((bar, stamp(market.index[bar]), stamp(market.index[cut]), *spelled))
        progress("Altering later bars", done, len(cuts))
    if overrun and not rows:
        raise InputError(f"{name} read past the end of the data. {overrun}") from overrun
    table = pd.DataFrame(
        sorted(rows), columns=["bar", "date", "altered_after", "original", "altered"]
    )
    return Check(name, market, len(original), len(cuts), table)
