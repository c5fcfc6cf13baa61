"""The built-in filters over a whole series, without Backtrader."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kalmanbt import InputError, reject_unknown
from kalmanbt.filters._method import resolve_method
from kalmanbt.filters._stream import TREND_OUTPUTS, Stream, hedge_outputs, ratio_names
from kalmanbt.filters._user_estimators import HedgeEstimator, TrendEstimator
from kalmanbt.numerics import Floats
from kalmanbt.rules import Style
from kalmanbt.settings import HedgeSettings
from kalmanbt.user_code import Spec

if TYPE_CHECKING:
    import pandas as pd

_NOT_FINITE = "Prices must be one series of finite numbers. Drop the missing bars."


def finite_prices(prices: ArrayLike) -> Floats:
    values = np.array(prices, dtype=float)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(_NOT_FINITE)
    return values


def hedge_inputs(style: Style, prices: Floats) -> Floats:
    """What a hedge of this style sees of a (leg, bar) array of prices."""
    if not np.isfinite(prices).all():
        raise InputError(_NOT_FINITE)
    if not (prices > 0).all():
        raise InputError(f"A hedge needs prices above zero; got {prices.min():g}.")
    return np.log(prices) if style.on_logs else prices


def _frame(outputs: Floats, columns: tuple[str, ...], like: ArrayLike) -> "pd.DataFrame":
    import pandas as pd

    index = getattr(like, "index") if isinstance(like, pd.Series) else None  # noqa: B009
    return pd.DataFrame(outputs.T, index=index, columns=columns, copy=False)


def estimate_hedge(
    y: ArrayLike,
    x: ArrayLike,
    *,
    method: Spec[HedgeEstimator] = "kalman",
    train: int | None = None,
    **params: object,
) -> "pd.DataFrame":
    """Run a hedge method over whole series, without a backtest: log y = mean + hedge_ratio x log x.

    Row t uses bars before t and the fit on the first `train` bars, so rows before `train` are
    in-sample. `kalman-chan` is on prices, needs no training, and its mean and ratio include bar t.

    Example:
        bars = prices("KO", "PEP", data="sample").prices
        hedge = estimate_hedge(bars["KO"]["close"], bars["PEP"]["close"], alpha=1e-6)

    Args:
        y: Prices.
        x: Prices on the same dates. For a basket, a column for each hedge.
        method: A built-in name, or a `HedgeEstimator`.
        train: Training bars. The default is that of `--train`.
        **params: The method's parameters, which its indicator's help lists.

    Returns:
        The columns `mean`, `hedge_ratio`, and the prediction's `error` and `variance`.
    """
    import pandas as pd

    chosen = resolve_method(method, hedged=True)
    bars = HedgeSettings.of({"train": train}).train if chosen.trains else 0
    reject_unknown(params, chosen.params, "parameter")
    first, hedges = np.asarray(y, dtype=float), np.atleast_2d(np.asarray(x, dtype=float).T)
    if (first.ndim, hedges.ndim) != (1, 2):
        raise InputError(_NOT_FINITE)
    dated = [leg for leg in (y, x) if isinstance(leg, pd.Series | pd.DataFrame)]
    dates = [getattr(leg, "index") for leg in dated]  # noqa: B009
    if len(first) != hedges.shape[1] or (len(dates) == 2 and not dates[0].equals(dates[1])):
        raise InputError("y and x must have the same dates. Align them first.")
    seen = hedge_inputs(chosen.style, np.vstack([first, hedges]))
    chosen.require(len(seen), bars)
    if len(first) < bars:
        raise InputError(f"Training needs {bars} bars, and there are {len(first)}. Lower train.")
    outputs = chosen.bound(params).start(seen[:, :bars]).run(seen)
    return _frame(outputs, hedge_outputs(len(seen)), y)


def estimate_trend(
    prices: ArrayLike, *, method: Spec[TrendEstimator] = "adaptive", **params: object
) -> "pd.DataFrame":
    """Run a trend filter over a whole series, without a backtest. Row t uses bars up to t.

    Example:
        levels = estimate_trend([10.0, 10.2, 10.1], method="steady", q_over_r=0.01)["estimate"]

    Args:
        prices: One series, with no gaps.
        method: A built-in name, or a `TrendEstimator`.
        **params: The filter's parameters, which its indicator's help lists.

    Returns:
        The columns `estimate`, `gain`, `q`, `r`, and the prediction's `error` and `variance`.
    """
    chosen = resolve_method(method, hedged=False)
    reject_unknown(params, chosen.params, "parameter")
    seen = finite_prices(prices)[np.newaxis]
    return _frame(chosen.bound(params).start(seen[:, :0]).run(seen), TREND_OUTPUTS, prices)


def filter_lines(style: Style, stream: Stream, seen: Floats) -> dict[str, Floats]:
    """Run a filter on, and name what it gives as the indicators' lines are named."""
    outputs = stream.run(seen)
    *estimates, error, variance = outputs
    innovation = {"innovation": error / np.sqrt(variance)}
    if not style.hedged:
        return dict(zip(TREND_OUTPUTS, estimates, strict=False)) | innovation
    value, first_weight, *_ = style.reader.step(tuple(outputs), tuple(seen))
    # On prices, the error as a share of the gross position takes the spread's place.
    spread = value if style.on_logs else error * first_weight / seen[0]
    mean, *ratios = estimates
    lines = {"spread": spread, "hedge_ratio": ratios[0], "mean": mean, **innovation}
    return lines | dict(zip(ratio_names(len(seen)), ratios, strict=True))
