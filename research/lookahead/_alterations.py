"""Make markets that are the same as the real one up to some moment, and differ after it.

In this module, `moves` are the changes to make, in logs, as (leg, bar). They are zero on the bars
that stay as they are.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats

# In logs. Large enough to flip a comparison with the future, whichever way it ran.
_JUMP = 0.4
# One jump shifts a series that is not all positive by this many times its largest size.
_SHIFT_PER_JUMP = 2.5
# How many times as far as a price these are moved.
_VOLUME_FACTOR = 8
_COLUMN_FACTOR = 4

_PRICES = ("open", "high", "low", "close")
_PRICES_AFTER_OPEN = ("high", "low", "close")

# The name of what was changed, and the market with that change.
Altered = tuple[str, Market]


def _apply_moves(values: Floats, moves: Floats) -> Floats:
    """Multiply each series by exp(moves). One with any value of zero or less is shifted instead."""
    with np.errstate(invalid="ignore"):
        size = np.nan_to_num(np.fmax.reduce(np.abs(values), axis=-1, keepdims=True))
        is_positive = ~(values <= 0).any(axis=-1, keepdims=True)
    shift = np.where(size == 0, 1.0, _SHIFT_PER_JUMP * size)
    shifted = values + moves / _JUMP * shift
    return np.asarray(np.where(is_positive, values * np.exp(moves), shifted))


def _draw_moves(market: Market, first_bar: int, sign: int, seed: int) -> Floats:
    """Draw log moves, as (leg, bar), that jump on `first_bar` and then follow a random walk.

    The first leg jumps in the direction of `sign`, and neighbouring legs jump opposite ways.
    """
    legs = len(market.symbols)
    later_bars = len(market) - first_bar
    directions = np.where(np.arange(legs) % 2, -1.0, 1.0)[:, np.newaxis]
    step_size = _JUMP / 2 / np.sqrt(later_bars)
    steps = np.random.default_rng(seed).normal(0, step_size, (legs, later_bars))

    moves = np.zeros((legs, len(market)))
    moves[:, first_bar:] = sign * _JUMP * directions + steps.cumsum(axis=1) - steps[:, :1]
    return moves


def _alter_price(market: Market, field: str, moves: Floats) -> Market:
    """Move the open, high, low or close, and keep each bar's open and close within its range."""
    prices = {name: getattr(market, name) for name in _PRICES}
    prices[field] = _apply_moves(prices[field], moves)
    ends = prices["open"], prices["close"]
    prices["high"] = np.where(moves != 0, np.maximum(prices["high"], np.fmax(*ends)), market.high)
    prices["low"] = np.where(moves != 0, np.minimum(prices["low"], np.fmin(*ends)), market.low)
    return replace(market, **prices)


def _alter_volume(market: Market, moves: Floats) -> Market:
    volume = np.where(moves > 0, market.volume + 1, market.volume)  # So that zero can rise too.
    return replace(market, volume=volume * np.exp(_VOLUME_FACTOR * moves))


def _alter_column(market: Market, header: str, moves: Floats) -> Market:
    """Move one of the user's own columns, in every leg that has it."""
    other_columns = []
    for columns, leg_moves in zip(market.other_columns, moves, strict=True):
        altered = dict(columns)
        if header in columns:
            altered[header] = _apply_moves(columns[header], _COLUMN_FACTOR * leg_moves)
        other_columns.append(altered)
    return replace(market, other_columns=tuple(other_columns))


def _alter_each_field(market: Market, moves: Floats, prices: tuple[str, ...]) -> Iterator[Altered]:
    """Yield (field's name, altered market), applying `moves` to one field at a time.

    The fields are those named in `prices`, such as "open", then volume and the user's own columns.
    """
    for field in prices:
        if not np.isnan(getattr(market, field)).all():
            yield field, _alter_price(market, field, moves)
    if not np.isnan(market.volume).all():
        yield "volume", _alter_volume(market, moves)
    for header in dict.fromkeys(name for columns in market.other_columns for name in columns):
        yield header, _alter_column(market, header, moves)


def alter_after_bar(market: Market, cut: int, each_field: bool) -> Iterator[Altered]:
    """Yield copies of the market with the bars after `cut` altered, each with what was altered.

    All the prices are first moved together. With `each_field`, each field is then moved on its own.
    This is done twice: with the first leg's price jumping up, and then down.
    """
    has_closes_only = np.isnan([market.open, market.high, market.low]).all()
    for sign in (1, -1):
        moves = _draw_moves(market, cut + 1, sign, seed=cut)
        yield "prices", market.with_prices(partial(_apply_moves, moves=moves))
        if each_field:
            yield from _alter_each_field(market, moves, () if has_closes_only else _PRICES)


def alter_after_open(market: Market, cut: int) -> Iterator[Altered]:
    """Yield markets in which one field that is unknown at the open moves, from bar `cut` on."""
    for sign in (1, -1):
        moves = _draw_moves(market, cut, sign, seed=cut)
        yield from _alter_each_field(market, moves, _PRICES_AFTER_OPEN)
