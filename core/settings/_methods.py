"""Every built-in filter, and the options that filters read.

To add one, write its start function in a new file of `filters/`, and list it in `_TABLE`. The
command line, its help, the indicators, both engines and the reports all read that table.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from kalmanbt.settings._option import Group, bps, choice, count, number, positive, switch


@dataclass(frozen=True)
class HedgeSettings(Group):
    train: int = count(504, "Training bars; also the window of rolling-ls.", 0)
    alpha: float | None = number(
        None,
        "Process noise as a share of the training variances. Default: each method's own.",
        "from 0 to 1",
        lambda alpha: 0 <= alpha <= 1,
    )
    rho: float | Literal["auto"] = number(
        0.9,
        "Persistence of the spread in kalman-partial.",
        "between -1 and 1",
        lambda rho: -1 < rho < 1,
        auto=True,
    )
    fit: str = choice(
        "ls",
        "mle finds the noise variances by maximum likelihood on the training bars.",
        "ls",
        "mle",
    )
    center: bool = switch("Subtract the training mean of each log price, so units do not matter.")
    delta: float = number(
        1e-4, "How fast kalman-chan adapts.", "between 0 and 1", lambda delta: 0 < delta < 1
    )
    ve: float = positive(1e-3, "Observation noise of kalman-chan, in price squared.")
    hurdle_bps: float = bps("kalman-auto ignores a spread with less than this left to earn.", 10.0)


@dataclass(frozen=True)
class TrendSettings(Group):
    window: int = count(10, "Bars of noise estimation, of the moving average, and of warm-up.", 2)
    q_over_r: float | None = positive(
        None, "Noise ratio of steady and velocity. Default: each filter's own."
    )
    g: float = number(
        1.0,
        "Noise gain: 1 for random velocity, 0.5 for random acceleration.",
        "1 or 0.5",
        lambda g: g in (1, 0.5),
    )


@dataclass(frozen=True)
class MethodEntry:
    """A built-in filter.

    `start` names a function in `filters/`, as "file.function". It takes the training bars and the
    `params` as keywords, and returns a `Stream`. `params` are the options that the filter reads,
    with their defaults. Those named in `lanes` may come as arrays, so that a sweep of a pair or
    trend runs many values side by side; the stream must then be a `CompiledStream`, or a bank
    with a `run_each`. `style` says what is traded: the z-score of a `spread`, the prediction
    `error`, a price's `gap` to its trend, or the filter's own score, of `reversion` for a hedge and
    of `drift` for a trend.

    A filter that `trains` is fitted on the --train bars. One that starts from a fixed number of
    `first_bars` trades no earlier than that.
    """

    name: str
    start: str
    colour: str
    params: Mapping[str, object] = field(default_factory=dict)
    lanes: tuple[str, ...] = ()
    style: Literal["spread", "error", "reversion", "gap", "drift"] = "spread"
    trains: bool = True
    first_bars: int = 0


def _params(*usual: str, **own: float) -> dict[str, object]:
    """Parameters with a default of their `own`, and others with the option's `usual` one."""
    defaults = HedgeSettings().values() | TrendSettings().values()
    return {**own, **{name: defaults[name] for name in usual}}


def _kalman(name: str, start: str, colour: str, alpha: float, *more: str) -> MethodEntry:
    params = _params(*more, "fit", "center", alpha=alpha)
    return MethodEntry(name, f"_training.{start}", colour, params, ("alpha", *more))


def _trend(name: str, start: str, colour: str, *usual: str, **own: float) -> MethodEntry:
    params = _params(*usual, **own)
    return MethodEntry(name, f"_trend_filters.{start}", colour, params, tuple(own), "gap", False)


BANK_START = 63
# Most colours are Okabe and Ito's, which readers with colour blindness can tell apart.
_TABLE = (
    MethodEntry("ls", "_least_squares.start_fixed", "#56B4E9"),
    MethodEntry("rolling-ls", "_least_squares.start_rolling", "#009E73"),
    MethodEntry("johansen", "_least_squares.start_johansen", "#000000"),
    _kalman("kalman", "start_basic", "#0072B2", 1e-5),
    _kalman("kalman-momentum", "start_momentum", "#D55E00", 1e-6),
    _kalman("kalman-partial", "start_partial", "#CC79A7", 1e-5, "rho"),
    MethodEntry(
        "kalman-chan",
        "_chan.start_chan",
        "#E69F00",
        _params("delta", "ve"),
        lanes=("delta", "ve"),
        style="error",
        trains=False,
    ),
    MethodEntry(
        "kalman-auto",
        "_auto_hedge.AutoHedgeBank",
        "#AA3377",
        _params("hurdle_bps"),
        lanes=("hurdle_bps",),
        style="reversion",
        first_bars=BANK_START,
    ),
    _trend("adaptive", "start_adaptive", "#0072B2", "window", "g"),
    _trend("steady", "start_steady", "#009E73", "g", q_over_r=0.1),
    _trend("velocity", "start_velocity", "#D55E00", q_over_r=1e-3),
    _trend("moving-average", "start_moving_average", "#E69F00", "window"),
    MethodEntry(
        "auto",
        "_auto_trend.AutoTrendBank",
        "#AA3377",
        style="drift",
        trains=False,
        first_bars=BANK_START,
    ),
)
TREND_METHODS = {entry.name: entry for entry in _TABLE if entry.style in ("gap", "drift")}
HEDGE_METHODS = {entry.name: entry for entry in _TABLE if entry.name not in TREND_METHODS}
BOOK_METHODS = ("rolling-ls", "kalman", "kalman-momentum")
SELF_TUNING = ("kalman-auto", "auto")
