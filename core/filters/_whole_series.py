"""Run a filter over a whole series without a backtest, and give names to its outputs."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kalmanbt import InputError, reject_unknown
from kalmanbt.filters._method import Method, resolve_method
from kalmanbt.filters._stream import Stream
from kalmanbt.filters._user_estimators import HedgeEstimator, TrendEstimator
from kalmanbt.filters._user_models import HedgeStateSpace, TrendStateSpace
from kalmanbt.numerics import Floats
from kalmanbt.rules import Style
from kalmanbt.settings import HedgeSettings
from kalmanbt.user_code import Spec

if TYPE_CHECKING:
    import pandas as pd

_NOT_FINITE = "Prices must be one series of finite numbers. Drop the missing bars."


def filter_inputs(style: Style, prices: Floats) -> Floats:
    """Check (leg, bar) prices, and return them, or their logs if the `style` works on logs."""
    if not np.isfinite(prices).all():
        raise InputError(_NOT_FINITE)
    if (style.hedged or style.on_logs) and not (prices > 0).all():
        what = "A hedge" if style.hedged else "A filter of log prices"
        raise InputError(f"{what} needs prices above zero; got {prices.min():g}.")
    return np.log(prices) if style.on_logs else prices


def _run_to_frame(
    method: Method, prices: Floats, train: int, index_source: ArrayLike
) -> "pd.DataFrame":
    """Start a method on the first `train` bars of (leg, bar) prices, and run it over all of them.

    The frame has a column for each output, and the index of `index_source` if that is a Series.
    """
    import pandas as pd

    seen = filter_inputs(method.style, prices)
    legs, bars = seen.shape
    method.require(legs, train)
    if bars < train:
        remedy = " Lower train." if method.trains and train > method.first_bars else ""
        raise InputError(f"Training needs {train} bars, and there are {bars}.{remedy}")

    outputs = method.start(seen[:, :train]).run(seen)
    names = method.style.output_names(legs)
    if "mean" in names:
        # Programs rely on these hedges' released columns, which do not include `hedge_ratio_sd`.
        outputs = outputs[:-1]
        names = names[:-1]

    is_series = isinstance(index_source, pd.Series)
    index = getattr(index_source, "index") if is_series else None  # noqa: B009
    return pd.DataFrame(outputs.T, index=index, columns=names, copy=False)


def training_bars(method: Method, train: object) -> int:
    """Return how many of the first bars a method uses to start.

    For a method that trains, this is `train` or its default. Any other has a fixed number.
    """
    return HedgeSettings.of({"train": train}).train if method.trains else method.first_bars


def estimate_hedge(
    y: ArrayLike,
    x: ArrayLike,
    *,
    method: Spec[HedgeEstimator] | Spec[HedgeStateSpace] = "kalman",
    train: int | None = None,
    **params: object,
) -> "pd.DataFrame":
    """Run a hedge method over whole series, without a backtest: log y = mean + hedge_ratio x log x.

    Row t uses bars before t and the fit on the first `train` bars, so rows before `train` are
    in-sample. `kalman-chan` is on prices, needs no training, and its mean and ratio include bar t.
    So do all the columns of `kalman-auto`, which starts from the first 63 bars.

    Example:
        bars = prices("KO", "PEP", data="sample").prices
        hedge = estimate_hedge(bars["KO"]["close"], bars["PEP"]["close"], alpha=1e-6)

    Args:
        y: Prices.
        x: Prices on the same dates. For a basket, a column for each hedge.
        method: A built-in name, a `HedgeEstimator` or a `HedgeStateSpace`.
        train: Training bars. The default is that of `--train`.
        **params: The method's parameters, which its indicator's help lists.

    Returns:
        The columns `mean`, `hedge_ratio`, and the prediction's `error` and `variance`. For
        `kalman-auto` they are the lines of `KalmanAutoHedge`.
    """
    import pandas as pd

    chosen = resolve_method(method, hedged=True)
    reject_unknown(params, chosen.params, "parameter")

    first_leg = np.asarray(y, dtype=float)
    hedges = np.atleast_2d(np.asarray(x, dtype=float).T)
    if first_leg.ndim != 1 or hedges.ndim != 2:
        raise InputError(_NOT_FINITE)

    dated = [leg for leg in (y, x) if isinstance(leg, pd.Series | pd.DataFrame)]
    dates = [getattr(leg, "index") for leg in dated]  # noqa: B009
    if len(first_leg) != hedges.shape[1] or (len(dates) == 2 and not dates[0].equals(dates[1])):
        raise InputError("y and x must have the same dates. Align them first.")

    if train is None and chosen.first_bars:
        # A bank starts from its first bars alone, so a short series needs no `train`.
        bars = chosen.first_bars
    else:
        bars = training_bars(chosen, train)
    return _run_to_frame(chosen.bound(params), np.vstack([first_leg, hedges]), bars, y)


def estimate_trend(
    prices: ArrayLike,
    *,
    method: Spec[TrendEstimator] | Spec[TrendStateSpace] = "adaptive",
    **params: object,
) -> "pd.DataFrame":
    """Run a trend filter over a whole series, without a backtest. Row t uses bars up to t.

    `auto` starts from the first 63 bars, and a model of your own from the first `train`, so the
    rows before those are in-sample.

    Example:
        levels = estimate_trend([10.0, 10.2, 10.1], method="steady", q_over_r=0.01)["estimate"]

    Args:
        prices: One series, with no gaps.
        method: A built-in name, a `TrendEstimator` or a `TrendStateSpace`.
        **params: The filter's parameters, which its indicator's help lists. A model of your own
            also takes `train` and `fit`.

    Returns:
        The columns `estimate`, `gain`, `q`, `r`, and the prediction's `error` and `variance`. For
        `auto` they are the lines of `AutoTrend`.
    """
    chosen = resolve_method(method, hedged=False)
    values = np.array(prices, dtype=float)
    train = params.pop("train", None) if chosen.trains else None
    bars = training_bars(chosen, train)
    reject_unknown(params, chosen.params, "parameter")
    if values.ndim != 1:
        raise InputError(_NOT_FINITE)
    return _run_to_frame(chosen.bound(params), values[np.newaxis], bars, prices)


def run_to_lines(style: Style, stream: Stream, seen: Floats) -> dict[str, Floats]:
    """Run a filter over further (leg, bar) prices, and return its indicator's lines by name."""
    return outputs_to_lines(style, stream.run(seen), seen)


def outputs_to_lines(style: Style, outputs: Floats, seen: Floats) -> dict[str, Floats]:
    """Turn a filter's (output, bar) array into its indicator's lines, by name.

    The prediction error and its variance become `innovation`, the error in standard deviations. A
    hedge that has those also gets a `spread`.
    """
    lines = dict(zip(style.output_names(len(seen)), outputs, strict=True))
    if "error" not in lines:
        return lines

    error = lines.pop("error")
    lines["innovation"] = error / np.sqrt(lines.pop("variance"))
    if not style.hedged:
        return lines

    value, first_weight, *_ = style.reader.step(tuple(outputs), tuple(seen))
    # On prices, the error as a share of the gross position takes the spread's place.
    lines["spread"] = value if style.on_logs else error * first_weight / seen[0]
    return lines
