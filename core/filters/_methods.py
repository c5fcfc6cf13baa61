"""Every method, declared once. The command line, indicators, engines and reports read this."""

from kalmanbt import reject_unknown
from kalmanbt.filters._chan import start_chan
from kalmanbt.filters._least_squares import start_fixed, start_johansen, start_rolling
from kalmanbt.filters._method import BuiltInMethod, CustomMethod, Method
from kalmanbt.filters._training import start_basic, start_momentum, start_partial
from kalmanbt.filters._trend_filters import (
    start_adaptive,
    start_moving_average,
    start_steady,
    start_velocity,
)
from kalmanbt.filters._user_estimators import HEDGE_ESTIMATOR, TREND_ESTIMATOR
from kalmanbt.rules import LOG_SPREAD, PREDICTION_ERROR, PRICE_GAP
from kalmanbt.settings import OPTIONS
from kalmanbt.user_code import UserClass, is_file_spec


def _params(*usual: str, **own: float) -> dict[str, object]:
    """Parameters with a default of their `own`, and others with the option's `usual` one."""
    return {**own, **{name: OPTIONS[name].default for name in usual}}


def _by_name(*methods: BuiltInMethod) -> dict[str, BuiltInMethod]:
    return {method.name: method for method in methods}


# Colours are Okabe and Ito's, which readers with colour blindness can tell apart.
HEDGE_METHODS = _by_name(
    BuiltInMethod("ls", "#56B4E9", start_fixed),
    BuiltInMethod("rolling-ls", "#009E73", start_rolling),
    BuiltInMethod("johansen", "#000000", start_johansen),
    BuiltInMethod(
        "kalman", "#0072B2", start_basic, _params("fit", "center", alpha=1e-5), ("alpha",)
    ),
    BuiltInMethod(
        "kalman-momentum",
        "#D55E00",
        start_momentum,
        _params("fit", "center", alpha=1e-6),
        ("alpha",),
    ),
    BuiltInMethod(
        "kalman-partial",
        "#CC79A7",
        start_partial,
        _params("rho", "fit", "center", alpha=1e-5),
        ("alpha",),
    ),
    BuiltInMethod(
        "kalman-chan",
        "#E69F00",
        start_chan,
        _params("delta", "ve"),
        ("delta", "ve"),
        PREDICTION_ERROR,
        trains=False,
    ),
)
TREND_METHODS = _by_name(
    BuiltInMethod("adaptive", "#0072B2", start_adaptive, _params("window", "g"), style=PRICE_GAP),
    BuiltInMethod(
        "steady",
        "#009E73",
        start_steady,
        _params("g", q_over_r=0.1),
        ("q_over_r",),
        PRICE_GAP,
    ),
    BuiltInMethod(
        "velocity",
        "#D55E00",
        start_velocity,
        _params(q_over_r=1e-3),
        ("q_over_r",),
        PRICE_GAP,
    ),
    BuiltInMethod(
        "moving-average", "#E69F00", start_moving_average, _params("window"), style=PRICE_GAP
    ),
)


def resolve_method(spec: object, *, hedged: bool) -> Method:
    """From a built-in name, or a file, class or instance that follows the estimators' protocol."""
    if isinstance(spec, Method):
        return spec
    if isinstance(spec, str) and not is_file_spec(spec):
        known = HEDGE_METHODS if hedged else TREND_METHODS
        reject_unknown([spec], known, "method")
        return known[spec]
    if hedged:
        return CustomMethod(UserClass.of(spec, HEDGE_ESTIMATOR), LOG_SPREAD)
    return CustomMethod(UserClass.of(spec, TREND_ESTIMATOR), PRICE_GAP)
