"""From cointegration statistics to p-values. Tests hold all of this to statsmodels.

Importing that would take longer than a whole backtest.
"""

import math

import numpy as np

from kalmanbt.numerics import Floats

# MacKinnon (1994), with a constant, by the number of series. The tables end at six. Each has the
# least statistic, the join, the most, and the polynomials (highest power first) that give a normal
# deviate to the left and to the right of the join.
_SURFACES = {
    2: (-18.86, -2.62, 0.92, (0.039796, 1.5012, 2.92), (-0.042377, -0.29198, 0.64695, 2.1945)),
    3: (-23.48, -3.13, 0.55, (0.03164, 1.4856, 3.4699), (-0.050074, -0.36529, 0.45168, 2.5893)),
    4: (-28.07, -3.47, 0.61, (0.026315, 1.4777, 3.9673), (-0.041921, -0.33666, 0.45452, 3.0387)),
    5: (-25.96, -3.78, 0.79, (0.029545, 1.5338, 4.5509), (-0.033468, -0.29158, 0.52098, 3.5049)),
    6: (-23.27, -3.93, 1.0, (0.034445, 1.6036, 5.1399), (-0.02721, -0.25359, 0.58933, 3.9489)),
}
# The 5% critical values of Johansen's trace, by the number of series.
TRACE_AT_5_PERCENT = dict(
    enumerate((15.4943, 29.7961, 47.8545, 69.8189, 95.7542, 125.6185, 159.529), 2)
)


def _deviates(statistics: Floats, legs: int) -> Floats:
    if legs not in _SURFACES:
        return np.full_like(statistics, np.nan)
    least, join, most, left, right = _SURFACES[legs]
    values = np.where(statistics <= join, *(np.polyval(side, statistics) for side in (left, right)))
    return np.select([statistics < least, statistics > most], [-np.inf, np.inf], values)


def _below(deviates: Floats) -> Floats:
    """The standard normal distribution function."""
    tails = map(math.erfc, np.ravel(-deviates / math.sqrt(2)).tolist())
    return np.asarray(np.fromiter(tails, float, deviates.size).reshape(deviates.shape) / 2)


def p_values(statistics: Floats, legs: int = 2) -> Floats:
    """Of Engle-Granger statistics."""
    return _below(_deviates(statistics, legs))


def largest_p_value(statistics: Floats) -> Floats:
    """Over the rows, one for each leg taken as y. The smallest would be several tries at a test."""
    return _below(np.asarray(_deviates(statistics, len(statistics)).max(axis=0)))


def q_values(p: Floats) -> Floats:
    """Benjamini and Hochberg's false-discovery rates. A NaN is no test, and stays one."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    rates, found = p[order] * len(order) / np.arange(1, len(order) + 1), np.full_like(p, np.nan)
    found[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return found
