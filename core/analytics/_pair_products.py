"""What a pair needs of two symbols, for many pairs at once, by matrix products."""

from collections.abc import Iterator

import numpy as np

from kalmanbt.analytics._dickey_fuller import COUNT, PRODUCTS, SQUARES, allocate_sums, fill_sums
from kalmanbt.numerics import Floats, Ints, compiled

# Symbols whose products with all later ones are taken together. It is fixed, so that the rounding
# of a pair's sums does not depend on which other pairs are asked for.
_STRIP = 16
# With less of a leg's variance left than this, the subtractions would lose too many digits.
_LEAST_RESIDUAL = 1e-4


def group_by_strip(firsts: Ints, seconds: Ints) -> Iterator[tuple[int, Ints]]:
    """Each strip's first symbol, and the places of the pairs that begin in it and end later."""
    numbers = np.where(firsts < seconds, firsts // _STRIP, -1)
    order = np.argsort(numbers, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        if len(places) and numbers[places[0]] >= 0:
            yield int(numbers[places[0]]) * _STRIP, places


def pair_products(left: Floats, right: Floats, firsts: Ints, seconds: Ints) -> Floats:
    """Of a row of `left` and a later one of `right`, for each pair."""
    out = np.full(len(firsts), np.nan)
    for top, places in group_by_strip(firsts, seconds):
        strip = left[top : top + _STRIP] @ right[top:].T
        out[places] = strip[firsts[places] - top, seconds[places] - top]
    return out


def pair_correlations(rows: Floats, firsts: Ints, seconds: Ints) -> Floats:
    """Each on the columns in which neither row is NaN."""
    known = ~np.isnan(rows)
    values = np.where(known, rows - np.nanmean(rows, axis=1, keepdims=True), 0.0)
    both, own = pair_products(values, values, firsts, seconds), np.square(values).sum(axis=1)
    scatter, lacks = own[firsts] * own[seconds], np.asarray(~known.all(axis=1))
    if len(gappy := np.flatnonzero(lacks[firsts] | lacks[seconds])):
        ones, squares = known.astype(float), np.square(values)
        sides = (ones, ones), (values, ones), (ones, values), (squares, ones), (ones, squares)
        n, a, b, aa, bb = (pair_products(*each, firsts[gappy], seconds[gappy]) for each in sides)
        both[gappy], scatter[gappy] = both[gappy] - a * b / n, (aa - a * a / n) * (bb - b * b / n)
    return np.asarray(both / np.sqrt(np.where(scatter > 0, scatter, np.nan)))


@compiled
def _residual_sums(
    own: Floats,
    levels: Floats,
    changes: Floats,
    firsts: Ints,
    seconds: Ints,
    ratios: Floats,
    sums: Floats,
) -> None:
    """A residual is y - gamma x, so its sums are combinations of its symbols' own and mixed ones.

    `levels` and `changes` have the mixed ones, by the second symbol and then the first.
    """
    run = changes.shape[2]
    for pair in range(len(firsts)):
        a, b = own[firsts[pair]], own[seconds[pair]]
        both, mixed = levels[seconds[pair], firsts[pair]], changes[seconds[pair], firsts[pair]]
        product, least = a[SQUARES] * b[SQUARES], min(a[SQUARES], b[SQUARES])
        if not (product - both * both > _LEAST_RESIDUAL * product and least > 1e-15 * a[COUNT]):
            continue
        for leg in range(2):
            y, x = (a, b) if leg == 0 else (b, a)
            out, gamma = sums[leg * len(firsts) + pair], both / x[SQUARES]
            out[COUNT], out[SQUARES], ratios[leg, pair] = y[COUNT], y[SQUARES] - gamma * both, gamma
            for lag in range(run):
                at = PRODUCTS + lag
                out[at] = y[at] - gamma * (mixed[lag] - gamma * x[at])
            for at in range(PRODUCTS + run, len(out)):
                out[at] = y[at] - gamma * x[at]


def sums_by_products(
    logs: Floats, firsts: Ints, seconds: Ints, lags: int
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """A strip at a time: its pairs' places, hedge ratios, and sums in one order and then the other.

    Pairs with a missing price, and near copies, are left with a count of 0.
    """
    centred = np.ascontiguousarray(logs - logs.mean(axis=1, keepdims=True))
    own, changes = allocate_sums(len(logs), lags), np.empty((len(logs), logs.shape[1] - 1))
    for symbol in range(int(firsts.min(initial=len(logs))) // _STRIP * _STRIP, len(logs)):
        fill_sums(centred[symbol], changes[symbol], own[symbol])
    for top, places in group_by_strip(firsts, seconds):
        rows = slice(top, top + _STRIP)
        # Moved both ways, one symbol's changes give its products with another's at either's lag.
        padded = np.pad(changes[rows], ((0, 0), (lags, lags)))
        moved = np.lib.stride_tricks.sliding_window_view(padded, changes.shape[1], axis=1)
        both_ways = (moved[:, lags:] + moved[:, lags::-1]).reshape(-1, changes.shape[1])
        mixed = (changes[top:] @ both_ways.T).reshape(len(logs) - top, -1, lags + 1)
        ratios, sums = np.full((2, len(places)), np.nan), allocate_sums(2 * len(places), lags)
        pairs = firsts[places] - top, seconds[places] - top
        _residual_sums(own[top:], centred[top:] @ centred[rows].T, mixed, *pairs, ratios, sums)
        yield places, ratios, sums
