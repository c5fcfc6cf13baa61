"""Take dividends and splits out of raw prices, as an adjusted close does."""

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.feeds._price_series import FIELDS, format_moment
from kalmanbt.numerics import Floats

# A split whose log ratio is smaller than this is never read upside down.
_MIN_LOG_RATIO_TO_INVERT = 0.2


def _sum_by_bar(events: pd.Series, index: pd.DatetimeIndex) -> Floats:
    """Total the events for each bar. An event belongs to the first bar on or after its date."""
    totals = np.bincount(index.searchsorted(events.index), events.to_numpy(), len(index) + 1)
    return np.asarray(totals[:-1], dtype=float)


def _split_ratios(close: Floats, log_ratios: Floats) -> Floats:
    """Return the new shares for one old share on each bar, as the prices show it.

    Sources write a ratio either way up, and many list splits that their prices already allow for.
    So each is read as given, inverted or as no split, whichever is nearest to the fall in price.
    """
    inverse = np.where(np.abs(log_ratios) > _MIN_LOG_RATIO_TO_INVERT, -log_ratios, log_ratios)
    readings = np.array([log_ratios, inverse, np.zeros(len(close))])
    fall = -np.diff(np.log(close), prepend=np.log(close[0]))
    nearest = np.abs(readings - fall).argmin(axis=0)
    return np.asarray(np.exp(np.choose(nearest, readings)))


def _cumulative_factors(steps: Floats) -> Floats:
    """Multiply, for each bar, all the steps that come after it. The last bar's factor is 1."""
    return np.append(np.cumprod(steps[::-1])[::-1], 1.0)


def adjust_prices(bars: pd.DataFrame, dividends: pd.Series, splits: pd.Series) -> pd.DataFrame:
    """Adjust raw bars for dividends and splits, which are indexed by their ex-dates.

    The last bar keeps its prices. An event that gives s new shares for one old, and a dividend of
    d on each, multiplies all earlier prices by (1 - d * s / previous close) / s, and volumes by s.
    """
    close = bars["close"].to_numpy()
    if not (close > 0).all():
        raise InputError("prices that are not positive cannot be adjusted.")

    new_shares = _split_ratios(close, _sum_by_bar(np.log(splits), bars.index))[1:]
    value_kept = 1 - _sum_by_bar(dividends, bars.index)[1:] * new_shares / close[:-1]
    too_large = np.flatnonzero(value_kept <= 0)
    if len(too_large):
        raise InputError(
            f"the dividend on {format_moment(bars.index[too_large[0] + 1])} is more than the "
            "price. Check "
            "that both are in one unit."
        )

    factors = dict.fromkeys(FIELDS, _cumulative_factors(value_kept / new_shares))
    factors["volume"] = _cumulative_factors(new_shares)
    return bars.assign(**{field: bars[field] * factors[field] for field in FIELDS if field in bars})
