"""What a column's values say about it, where its header says nothing."""

from collections.abc import Sequence

import numpy as np

from kalmanbt.feeds.files._numbers import parse_numbers
from kalmanbt.feeds.files._table import Table
from kalmanbt.numerics import Floats

_ROWS = 500


def first_values(table: Table, column: int, rows: int = _ROWS) -> Floats:
    """Under whichever decimal mark reads more of them. Good for judging, not for trading."""
    cells = table.columns[column][:rows]
    values, bad = parse_numbers(cells, ".", suffixes=True)
    if not bad:
        return values
    other, other_bad = parse_numbers(cells, ",", suffixes=True)
    return other if len(other_bad) < len(bad) else values


def _whole_numbers(values: Floats) -> Floats:
    """The values, if all are positive or zero and whole; otherwise none."""
    known = values[np.isfinite(values)]
    return known if len(known) > 4 and ((known >= 0) & (known % 1 == 0)).all() else known[:0]


def is_code(values: Floats) -> bool:
    whole = _whole_numbers(values)
    return len(whole) > 0 and bool(np.mean(np.diff(whole) != 0) < 0.02)


def is_count(values: Floats) -> bool:
    """Whole numbers that jump from row to row as volumes do, and as no price does."""
    whole = _whole_numbers(values)
    if not len(whole) or np.median(whole) < 100:
        return False
    return bool(np.median(np.abs(np.diff(np.log1p(whole)))) > 0.15)


def is_ohlc(opens: Floats, high: Floats, low: Floats, close: Floats) -> bool:
    outside = (high < np.maximum(opens, close)) | (low > np.minimum(opens, close))
    is_wide = high > 3 * low  # No usual bar is, but other things' prices may well be.
    return bool(outside.mean() < 0.1 and np.mean(is_wide & (low > 0)) < 0.5)


def contains_ohlc(columns: Sequence[Floats]) -> bool:
    """Whether four neighbours are one symbol's open, high, low and close, in a usual order."""
    for four in (columns[at : at + 4] for at in range(len(columns) - 3)):
        values = np.array(four)[:, np.isfinite(four).all(axis=0)]
        if values.shape[1] < 10:
            continue
        low, first, second, high = values[np.argsort(values.mean(axis=1))]
        crossings = np.mean(np.diff(np.sign(first - second)) != 0)
        # Symbols that move together can bracket each other too, but a bar's high and low often
        # touch its open or close, and its body is about as long as its move from the last bar.
        wicks = np.array([high - np.maximum(first, second), np.minimum(first, second) - low])
        touches = (np.quantile(wicks, 0.1, axis=1) <= 0.3 * np.median(wicks, axis=1)).all()
        body, move = np.abs(first - second).mean(), np.abs(np.diff(second)).mean()
        if crossings > 0.15 and touches and np.mean(wicks < 0) < 0.005 and 0.3 < body / move < 1.5:
            return True
    return False


def drop_sparse_closes(table: Table, closes: Sequence[int]) -> list[int]:
    """Without those that are mostly empty where another holds the same prices."""
    if len(closes) < 2:
        return list(closes)
    values = {i: np.nan_to_num(first_values(table, i, len(table.columns[i]))) for i in closes}

    def replaces(full: Floats, sparse: Floats) -> bool:
        both = (full != 0) & (sparse != 0)
        agree = not both.any() or abs(np.median(full[both] / sparse[both]) - 1) < 0.1
        return bool(agree and 2 * np.count_nonzero(sparse) < np.count_nonzero(full))

    return [i for i in closes if not any(replaces(values[other], values[i]) for other in closes)]
