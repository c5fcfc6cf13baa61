"""Markets that are the same as the real one up to some moment, and differ after it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats

# Large enough to flip a comparison with the future, whichever way it ran.
_JUMP = 0.4
_PRICES = ("open", "high", "low", "close")
# Which fields were changed, and the market with them so.
Altered = tuple[str, Market]


def _moved(values: Floats, moves: Floats) -> Floats:
    """By a share of themselves; or if they may be zero or below, by several times their size."""
    with np.errstate(invalid="ignore"):
        size = np.nan_to_num(np.fmax.reduce(np.abs(values), axis=-1, keepdims=True))
        is_positive = ~(values <= 0).any(axis=-1, keepdims=True)
    shifted = values + moves / _JUMP * (2.5 * size + (size == 0))
    return np.asarray(np.where(is_positive, values * np.exp(moves), shifted))


def _moves(market: Market, first: int, sign: int, seed: int) -> Floats:
    """From bar `first` on: a jump, with the legs moving apart, and then a new random path."""
    legs, later = len(market.symbols), len(market) - first
    apart = np.where(np.arange(legs) % 2, -1.0, 1.0)[:, np.newaxis]
    wander = np.random.default_rng(seed).normal(0, _JUMP / 2 / np.sqrt(later), (legs, later))
    moves = np.zeros((legs, len(market)))
    moves[:, first:] = sign * _JUMP * apart + wander.cumsum(axis=1) - wander[:, :1]
    return moves


def _with_price(market: Market, field: str, moves: Floats) -> Market:
    """One price altered. The high and low widen, or stop, so that each bar stays valid."""
    prices = {name: getattr(market, name) for name in _PRICES}
    prices[field] = _moved(prices[field], moves)
    ends = prices["open"], prices["close"]
    prices["high"] = np.where(moves != 0, np.maximum(prices["high"], np.fmax(*ends)), market.high)
    prices["low"] = np.where(moves != 0, np.minimum(prices["low"], np.fmin(*ends)), market.low)
    return replace(market, **prices)


def _with_volume(market: Market, moves: Floats) -> Market:
    volume = np.where(moves > 0, market.volume + 1, market.volume)  # Zero can only rise.
    return replace(market, volume=volume * np.exp(8 * moves))


def _with_column(market: Market, header: str, moves: Floats) -> Market:
    others = (
        {name: _moved(v, 4 * own) if name == header else v for name, v in columns.items()}
        for columns, own in zip(market.other_columns, moves, strict=True)
    )
    return replace(market, other_columns=tuple(others))


def _each_field(market: Market, moves: Floats, prices: tuple[str, ...]) -> Iterator[Altered]:
    for field in prices:
        if not np.isnan(getattr(market, field)).all():
            yield field, _with_price(market, field, moves)
    if not np.isnan(market.volume).all():
        yield "volume", _with_volume(market, moves)
    for header in dict.fromkeys(name for columns in market.other_columns for name in columns):
        yield header, _with_column(market, header, moves)


def after_bar(market: Market, cut: int, each_field: bool) -> Iterator[Altered]:
    """Later bars go up, then down: all their prices together, and then each field on its own."""
    has_closes_only = np.isnan([market.open, market.high, market.low]).all()
    for sign in (1, -1):
        moves = _moves(market, cut + 1, sign, cut)
        yield "prices", market.with_prices(partial(_moved, moves=moves))
        if each_field:
            yield from _each_field(market, moves, () if has_closes_only else _PRICES)


def after_open(market: Market, cut: int) -> Iterator[Altered]:
    """All that is not yet known at the bar's open, each field on its own."""
    for sign in (1, -1):
        moves = _moves(market, cut, sign, cut)
        yield from _each_field(market, moves, _PRICES[1:])
