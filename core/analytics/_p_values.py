"""Turn cointegration statistics into p-values, and many p-values into false-discovery rates.

statsmodels does the same, and tests hold this to it. But importing statsmodels would take longer
than a whole backtest.
"""

import math

import numpy as np

from kalmanbt.numerics import Floats

# MacKinnon's (1994) response surfaces, with a constant, by the number of series. The tables end at
# six. Each has the least statistic, the join, the largest, and the polynomials (highest power
# first) that give a normal deviate to the left and to the right of the join.
_SURFACES = {
    2: (-18.86, -2.62, 0.92, (0.039796, 1.5012, 2.92), (-0.042377, -0.29198, 0.64695, 2.1945)),
    3: (-23.48, -3.13, 0.55, (0.03164, 1.4856, 3.4699), (-0.050074, -0.36529, 0.45168, 2.5893)),
    4: (-28.07, -3.47, 0.61, (0.026315, 1.4777, 3.9673), (-0.041921, -0.33666, 0.45452, 3.0387)),
    5: (-25.96, -3.78, 0.79, (0.029545, 1.5338, 4.5509), (-0.033468, -0.29158, 0.52098, 3.5049)),
    6: (-23.27, -3.93, 1.0, (0.034445, 1.6036, 5.1399), (-0.02721, -0.25359, 0.58933, 3.9489)),
}
# The 5% critical values of Johansen's trace, by the number of series.
TRACE_AT_5_PERCENT = {
    2: 15.4943,
    3: 29.7961,
    4: 47.8545,
    5: 69.8189,
    6: 95.7542,
    7: 125.6185,
    8: 159.529,
}


def _normal_deviates(statistics: Floats, legs: int) -> Floats:
    """Map Engle-Granger statistics to the normal deviates that have the same p-values."""
    if legs not in _SURFACES:
        return np.full_like(statistics, np.nan)
    least, join, largest, left, right = _SURFACES[legs]
    deviates = np.where(
        statistics <= join, np.polyval(left, statistics), np.polyval(right, statistics)
    )
    return np.select([statistics < least, statistics > largest], [-np.inf, np.inf], deviates)


def _normal_cdf(deviates: Floats) -> Floats:
    """Evaluate the standard normal distribution function on an array of any shape."""
    tails = map(math.erfc, np.ravel(-deviates / math.sqrt(2)).tolist())
    return np.asarray(np.fromiter(tails, float, deviates.size).reshape(deviates.shape) / 2)


def p_values(statistics: Floats, legs: int = 2) -> Floats:
    """Give MacKinnon's p-values for Engle-Granger statistics. They are NaN beyond six legs."""
    return _normal_cdf(_normal_deviates(statistics, legs))


def largest_p_value(statistics: Floats) -> Floats:
    """Return the largest Engle-Granger p-value over the choices of which leg is y.

    `statistics` has a row for each choice. Taking the smallest would be multiple testing.
    """
    largest_deviate = _normal_deviates(statistics, len(statistics)).max(axis=0)
    return _normal_cdf(np.asarray(largest_deviate))


def q_values(p: Floats) -> Floats:
    """Turn p-values into Benjamini and Hochberg's false-discovery rates.

    A NaN does not count as a test, and stays NaN.
    """
    tests = np.count_nonzero(~np.isnan(p))
    order = np.argsort(p)[:tests]  # NaNs sort last.
    rates = p[order] * len(order) / np.arange(1, len(order) + 1)

    # Each takes the least rate among itself and the larger p-values.
    q = np.full_like(p, np.nan)
    q[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return q
