"""Take dividends and splits out of raw prices, as an adjusted close does."""

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.feeds._price_series import FIELDS, stamp
from kalmanbt.numerics import Floats


def _by_bar(events: pd.Series, index: pd.DatetimeIndex) -> Floats:
    """Each event is added to the first bar on or after its date."""
    totals = np.bincount(index.searchsorted(events.index), events.to_numpy(), len(index) + 1)
    return np.asarray(totals[:-1], dtype=float)


def _splits_in(close: Floats, log_ratios: Floats) -> Floats:
    """New shares for one old, as the prices show it.

    Sources write a ratio either way up, and many list splits that their prices already allow for.
    """
    inverse = np.where(np.abs(log_ratios) > 0.2, -log_ratios, log_ratios)
    readings = np.array([log_ratios, inverse, np.zeros(len(close))])
    fall = -np.diff(np.log(close), prepend=np.log(close[0]))
    return np.asarray(np.exp(np.choose(np.abs(readings - fall).argmin(axis=0), readings)))


def adjusted(bars: pd.DataFrame, dividends: pd.Series, splits: pd.Series) -> pd.DataFrame:
    """Both are indexed by their ex-dates. The last bar keeps its prices."""
    close = bars["close"].to_numpy()
    if not (close > 0).all():
        raise InputError("prices that are not positive cannot be adjusted.")
    shares = _splits_in(close, _by_bar(np.log(splits), bars.index))[1:]
    kept = 1 - _by_bar(dividends, bars.index)[1:] * shares / close[:-1]
    if len(bad := np.flatnonzero(kept <= 0)):
        raise InputError(
            f"the dividend on {stamp(bars.index[bad[0] + 1])} is more than the price. Check that "
            "both are in one unit."
        )
    for_prices, for_volume = (
        np.append(np.cumprod(steps[::-1])[::-1], 1.0) for steps in (kept / shares, shares)
    )
    factors = dict.fromkeys(FIELDS, for_prices) | {"volume": for_volume}
    return bars.assign(**{field: bars[field] * factors[field] for field in FIELDS if field in bars})
