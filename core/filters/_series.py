"""The built-in filters over a whole series, without Backtrader."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanbt._arrays import Floats
from kalmanbt._errors import InputError
from kalmanbt._options import checked, reject_unknown
from kalmanbt.filters._methods import hedge_method, trend_method
from kalmanbt.filters._stream import HEDGE_OUTPUTS, TREND_OUTPUTS

if TYPE_CHECKING:
    import pandas as pd


def finite_prices(prices: ArrayLike) -> Floats:
    values = np.array(prices, dtype=float)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError("Prices must be one series of finite numbers. Drop the missing bars.")
    return values


def log_prices(prices: ArrayLike) -> Floats:
    values = finite_prices(prices)
    if not (values > 0).all():
        raise InputError(f"A hedge needs prices above zero to take logs; got {values.min():g}.")
    return np.log(values)


def _frame(outputs: Floats, columns: tuple[str, ...], like: Any) -> "pd.DataFrame":
    import pandas as pd

    index = like.index if isinstance(like, pd.Series) else None
    return pd.DataFrame(outputs.T, index=index, columns=columns, copy=False)


def estimate_hedge(
    y: ArrayLike, x: ArrayLike, *, method: Any = "kalman", train: int | None = None, **params: Any
) -> "pd.DataFrame":
    """Mean and hedge ratio of log y on log x, with the prediction error and its variance.

    Takes prices on the same dates. Row t uses bars before t and the fit on the first `train`
    bars, so rows before `train` are in-sample.
    """
    import pandas as pd

    chosen, bars = hedge_method(method), checked("train", train)
    reject_unknown(params, chosen.defaults, "parameter")
    log_y, log_x = log_prices(y), log_prices(x)
    dates = [getattr(leg, "index") for leg in (y, x) if isinstance(leg, pd.Series)]  # noqa: B009
    if len(log_y) != len(log_x) or (len(dates) == 2 and not dates[0].equals(dates[1])):
        raise InputError("y and x must have the same dates. Align them first.")
    if len(log_y) < bars:
        raise InputError(f"Training needs {bars} bars, and there are {len(log_y)}. Lower train.")
    stream = chosen.start(log_y[:bars], log_x[:bars], **chosen.params(params))
    return _frame(stream.run(log_y, log_x), HEDGE_OUTPUTS, y)


def estimate_trend(prices: ArrayLike, *, method: Any = "adaptive", **params: Any) -> "pd.DataFrame":
    """Estimate, gain, Q, R, prediction error and its variance. Row t uses bars up to t."""
    chosen = trend_method(method)
    reject_unknown(params, chosen.defaults, "parameter")
    values = finite_prices(prices)
    return _frame(chosen.start(**chosen.params(params)).run(values, values), TREND_OUTPUTS, prices)
