"""Correlations and cointegration sums for many pairs of symbols at once, by matrix products.

Pairs come as two arrays of symbols' row numbers, `firsts` and `seconds`. They are worked on a strip
at a time. A strip is 16 consecutive symbols, and holds the pairs whose first symbol is among them.
"""

from collections.abc import Iterator

import numpy as np

from kalmanbt.analytics._dickey_fuller import COUNT, PRODUCTS, SQUARES, allocate_sums, fill_sums
from kalmanbt.numerics import Floats, Ints, compiled

# Symbols whose products with all later ones are taken together. It is fixed, so that the rounding
# of a pair's sums does not depend on which other pairs are asked for.
_STRIP = 16
# With less of a leg's variance left than this, the subtractions would lose too many digits.
_LEAST_RESIDUAL = 1e-4
# A leg whose log price has a smaller variance than this is flat.
_LEAST_VARIANCE = 1e-15


def group_by_strip(firsts: Ints, seconds: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each strip's first symbol, and the indexes of the pairs that begin in that strip.

    A pair whose second symbol does not come after its first is left out.
    """
    strip_of_pair = np.where(firsts < seconds, firsts // _STRIP, -1)
    order = np.argsort(strip_of_pair, kind="stable")
    boundaries = np.flatnonzero(np.diff(strip_of_pair[order])) + 1
    for pairs in np.split(order, boundaries):
        if len(pairs) and strip_of_pair[pairs[0]] >= 0:
            yield int(strip_of_pair[pairs[0]]) * _STRIP, pairs


def pair_products(left: Floats, right: Floats, firsts: Ints, seconds: Ints) -> Floats:
    """Take the dot product of `left[first]` and `right[second]` for each pair of row numbers.

    It is NaN unless the second comes after the first.
    """
    out = np.full(len(firsts), np.nan)
    for top, pairs in group_by_strip(firsts, seconds):
        strip = left[top : top + _STRIP] @ right[top:].T
        out[pairs] = strip[firsts[pairs] - top, seconds[pairs] - top]
    return out


def pair_correlations(rows: Floats, firsts: Ints, seconds: Ints) -> Floats:
    """Correlate pairs of `rows`, each pair over the columns in which neither of its rows is NaN."""
    known = ~np.isnan(rows)
    values = np.where(known, rows - np.nanmean(rows, axis=1, keepdims=True), 0.0)
    products = pair_products(values, values, firsts, seconds)
    row_squares = np.square(values).sum(axis=1)
    scale = row_squares[firsts] * row_squares[seconds]

    # A pair with gaps needs its means and squares over the columns that both rows have.
    has_gaps = np.asarray(~known.all(axis=1))
    gappy = np.flatnonzero(has_gaps[firsts] | has_gaps[seconds])
    if len(gappy):
        ones = known.astype(float)
        squares = np.square(values)
        pairs = (firsts[gappy], seconds[gappy])
        n = pair_products(ones, ones, *pairs)
        sum_a = pair_products(values, ones, *pairs)
        sum_b = pair_products(ones, values, *pairs)
        squares_a = pair_products(squares, ones, *pairs)
        squares_b = pair_products(ones, squares, *pairs)
        products[gappy] = products[gappy] - sum_a * sum_b / n
        scale[gappy] = (squares_a - sum_a * sum_a / n) * (squares_b - sum_b * sum_b / n)

    return np.asarray(products / np.sqrt(np.where(scale > 0, scale, np.nan)))


@compiled
def _fill_residual_sums(
    symbol_sums: Floats,
    level_products: Floats,
    change_products: Floats,
    firsts: Ints,
    seconds: Ints,
    ratios: Floats,
    sums: Floats,
) -> None:
    """Fill each pair's hedge `ratios` and its residuals' Dickey-Fuller `sums`, with each leg as y.

    A residual is y - gamma x, so its sums are combinations of each symbol's own and of products of
    the two. `level_products` is (second, first), and `change_products` is (second, first, lag).
    Near copies and flat legs are skipped.
    """
    block = change_products.shape[2]
    for pair in range(len(firsts)):
        first = symbol_sums[firsts[pair]]
        second = symbol_sums[seconds[pair]]
        xy = level_products[seconds[pair], firsts[pair]]
        xy_changes = change_products[seconds[pair], firsts[pair]]

        xx_yy = first[SQUARES] * second[SQUARES]
        smaller_squares = min(first[SQUARES], second[SQUARES])
        if not (
            xx_yy - xy * xy > _LEAST_RESIDUAL * xx_yy
            and smaller_squares > _LEAST_VARIANCE * first[COUNT]
        ):
            continue

        for leg in range(2):
            y, x = (first, second) if leg == 0 else (second, first)
            out = sums[leg * len(firsts) + pair]
            gamma = xy / x[SQUARES]
            out[COUNT] = y[COUNT]
            out[SQUARES] = y[SQUARES] - gamma * xy
            ratios[leg, pair] = gamma
            for lag in range(block):
                i = PRODUCTS + lag
                out[i] = y[i] - gamma * (xy_changes[lag] - gamma * x[i])
            for i in range(PRODUCTS + block, len(out)):  # The first levels and the last.
                out[i] = y[i] - gamma * x[i]


def sums_by_products(
    logs: Floats, firsts: Ints, seconds: Ints, lags: int
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield the sums that a Dickey-Fuller test needs of each pair's spread, for a batch of pairs.

    `logs` holds log prices, as (symbol, bar).

    Each item has the pairs' indexes, their (2, pair) hedge ratios, and their sums: all those with
    the first leg as y, and then all with the second. Pairs with a missing price, and near copies,
    are left with NaN ratios and a count of 0.
    """
    symbols = len(logs)
    centred = np.ascontiguousarray(logs - logs.mean(axis=1, keepdims=True))
    symbol_sums = allocate_sums(symbols, lags)
    changes = np.empty((symbols, logs.shape[1] - 1))
    first_needed = int(firsts.min(initial=symbols)) // _STRIP * _STRIP
    for symbol in range(first_needed, symbols):
        fill_sums(centred[symbol], changes[symbol], symbol_sums[symbol])

    for top, pairs in group_by_strip(firsts, seconds):
        strip = slice(top, top + _STRIP)

        # Shifted both ways, one symbol's changes give its products with another's at either's lag.
        padded = np.pad(changes[strip], ((0, 0), (lags, lags)))
        shifted = np.lib.stride_tricks.sliding_window_view(padded, changes.shape[1], axis=1)
        both_ways = (shifted[:, lags:] + shifted[:, lags::-1]).reshape(-1, changes.shape[1])
        change_products = (changes[top:] @ both_ways.T).reshape(symbols - top, -1, lags + 1)
        level_products = centred[top:] @ centred[strip].T

        ratios = np.full((2, len(pairs)), np.nan)
        sums = allocate_sums(2 * len(pairs), lags)
        legs = (firsts[pairs] - top, seconds[pairs] - top)
        _fill_residual_sums(symbol_sums[top:], level_products, change_products, *legs, ratios, sums)
        yield pairs, ratios, sums
