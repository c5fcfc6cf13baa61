"""Tell what a column holds from its values, where its header does not say."""

from collections.abc import Sequence

import numpy as np

from kalmanbt.feeds.files._numbers import parse_numbers
from kalmanbt.feeds.files._table import Table
from kalmanbt.numerics import Floats

SAMPLE_ROWS = 500


def first_values(table: Table, column: int, rows: int = SAMPLE_ROWS) -> Floats:
    """Parse the first cells of a column, with whichever decimal mark reads more of them.

    The values are good for judging what the column holds, but not for trading.
    """
    cells = table.columns[column][:rows]
    with_point, unreadable_with_point = parse_numbers(cells, ".", suffixes=True)
    if not unreadable_with_point:
        return with_point
    with_comma, unreadable_with_comma = parse_numbers(cells, ",", suffixes=True)
    return with_comma if len(unreadable_with_comma) < len(unreadable_with_point) else with_point


def _whole_numbers(values: Floats) -> Floats:
    """Return the finite values if there are five or more and all are non-negative integers.

    Otherwise return an empty array.
    """
    finite = values[np.isfinite(values)]
    if len(finite) > 4 and ((finite >= 0) & (finite % 1 == 0)).all():
        return finite
    return finite[:0]


def is_code(values: Floats) -> bool:
    """Whether values are whole numbers that change on under 2% of rows, as an identifier does."""
    whole = _whole_numbers(values)
    return len(whole) > 0 and bool(np.mean(np.diff(whole) != 0) < 0.02)


def is_count(values: Floats) -> bool:
    """Whether values are whole numbers that jump from row to row like volumes, not prices."""
    whole = _whole_numbers(values)
    if not len(whole) or np.median(whole) < 100:
        return False
    typical_log_change = np.median(np.abs(np.diff(np.log1p(whole))))
    return bool(typical_log_change > 0.15)


def is_ohlc(opens: Floats, high: Floats, low: Floats, close: Floats) -> bool:
    """Whether four columns could be bars: high and low nearly always enclose the open and close."""
    is_outside = (high < np.maximum(opens, close)) | (low > np.minimum(opens, close))
    is_wide = high > 3 * low  # No usual bar is, but the prices of different things may well be.
    return bool(is_outside.mean() < 0.1 and np.mean(is_wide & (low > 0)) < 0.5)


def moves_with(values: Floats, close: Floats) -> bool:
    """Whether values keep a steady ratio to the close, as an adjusted close does on most bars."""
    both_positive = (values > 0) & (close > 0)
    if both_positive.sum() <= 2:
        return False
    log_ratio = np.log(values[both_positive] / close[both_positive])
    return bool(np.median(np.abs(np.diff(log_ratio))) < 1e-3)


def contains_ohlc(columns: Sequence[Floats]) -> bool:
    """Whether four adjacent columns are one symbol's open, high, low and close, in any order."""
    for start in range(len(columns) - 3):
        four = columns[start : start + 4]
        values = np.array(four)[:, np.isfinite(four).all(axis=0)]  # Shape (4, complete rows).
        if values.shape[1] < 10:
            continue

        # The middle two would be the open and the close, either way round, which often cross.
        low, first, second, high = values[np.argsort(values.mean(axis=1))]
        often_cross = np.mean(np.diff(np.sign(first - second)) != 0) > 0.15
        wicks = np.array([high - np.maximum(first, second), np.minimum(first, second) - low])
        are_enclosed = np.mean(wicks < 0) < 0.005

        # Symbols that move together can enclose each other too, but a bar's high and low often
        # touch its open or close, and its body is about as long as its move from the last bar.
        often_touch = (np.quantile(wicks, 0.1, axis=1) <= 0.3 * np.median(wicks, axis=1)).all()
        body = np.abs(first - second).mean()
        move = np.abs(np.diff(second)).mean()
        if often_cross and often_touch and are_enclosed and 0.3 < body / move < 1.5:
            return True
    return False


def _supersedes(full: Floats, sparse: Floats) -> bool:
    """Whether `full` has over twice as many prices as `sparse`, and typically agrees within 10%.

    Zero is a missing price in both.
    """
    in_both = (full != 0) & (sparse != 0)
    agree = not in_both.any() or abs(np.median(full[in_both] / sparse[in_both]) - 1) < 0.1
    return bool(agree and 2 * np.count_nonzero(sparse) < np.count_nonzero(full))


def drop_sparse_closes(table: Table, closes: Sequence[int]) -> list[int]:
    """Leave out any column of closes that is mostly empty while another holds the same prices."""
    if len(closes) < 2:
        return list(closes)
    values = {i: np.nan_to_num(first_values(table, i, len(table.columns[i]))) for i in closes}
    return [i for i in closes if not any(_supersedes(values[other], values[i]) for other in closes)]
