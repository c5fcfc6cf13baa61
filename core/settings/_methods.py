"""The table of built-in filters, each with the options that it reads.

To add one, write its start function in a new file of `filters/`, and list it in `_TABLE`. The
command line, its help, the indicators, both engines and the reports all read that table.
"""

from dataclasses import dataclass

from kalmanbt.settings._method_entry import MethodEntry, declared_options, with_options_of
from kalmanbt.settings._option import Group, bps, choice, count, number, positive, switch

BANK_START = 63  # The bars from which a self-tuning filter starts.

# Options that several filters read with the same default.
_FIT = choice(
    "ls", "mle finds the noise variances by maximum likelihood on the training bars.", "ls", "mle"
)
_CENTER = switch("Subtract the training mean of each log price, so units do not matter.")
_WINDOW = count(10, "Bars of noise estimation, of the moving average, and of warm-up.", 2)
_G = number(
    1.0,
    "Noise gain: 1 for random velocity, 0.5 for random acceleration.",
    "1 or 0.5",
    lambda g: g in (1, 0.5),
)

# Most colours are Okabe and Ito's, which readers with colour blindness can tell apart.
_TABLE = (
    MethodEntry("ls", "_least_squares.start_fixed", "#56B4E9"),
    MethodEntry("rolling-ls", "_least_squares.start_rolling", "#009E73"),
    MethodEntry("johansen", "_least_squares.start_johansen", "#000000"),
    MethodEntry(
        "kalman",
        "_kalman_start.start_basic",
        "#0072B2",
        options={
            "alpha": number(
                1e-5,
                "Process noise as a share of the training variances.",
                "from 0 to 1",
                lambda alpha: 0 <= alpha <= 1,
            ),
            "fit": _FIT,
            "center": _CENTER,
        },
        lanes=("alpha",),
    ),
    MethodEntry(
        "kalman-momentum",
        "_kalman_start.start_momentum",
        "#D55E00",
        options={"alpha": 1e-6, "fit": _FIT, "center": _CENTER},
        lanes=("alpha",),
    ),
    MethodEntry(
        "kalman-partial",
        "_kalman_start.start_partial",
        "#CC79A7",
        options={
            "alpha": 1e-5,
            "rho": number(
                0.9,
                "Persistence of the spread in kalman-partial.",
                "between -1 and 1",
                lambda rho: -1 < rho < 1,
                auto=True,
            ),
            "fit": _FIT,
            "center": _CENTER,
        },
        lanes=("alpha", "rho"),
    ),
    MethodEntry(
        "kalman-chan",
        "_chan.start_chan",
        "#E69F00",
        options={
            "delta": number(
                1e-4, "How fast kalman-chan adapts.", "between 0 and 1", lambda delta: 0 < delta < 1
            ),
            "ve": positive(1e-3, "Observation noise of kalman-chan, in price squared."),
        },
        lanes=("delta", "ve"),
        style="error",
        trains=False,
    ),
    MethodEntry(
        "kalman-auto",
        "_auto_hedge.AutoHedgeBank",
        "#AA3377",
        options={
            "hurdle_bps": bps(
                "kalman-auto ignores a spread with less than this left to earn.", 10.0
            )
        },
        lanes=("hurdle_bps",),
        style="reversion",
        first_bars=BANK_START,
    ),
    MethodEntry(
        "adaptive",
        "_trend_filters.start_adaptive",
        "#0072B2",
        options={"window": _WINDOW, "g": _G},
        style="gap",
        trains=False,
    ),
    MethodEntry(
        "steady",
        "_trend_filters.start_steady",
        "#009E73",
        options={"q_over_r": positive(0.1, "Noise ratio Q/R of a trend filter."), "g": _G},
        lanes=("q_over_r",),
        style="gap",
        trains=False,
    ),
    MethodEntry(
        "velocity",
        "_trend_filters.start_velocity",
        "#D55E00",
        options={"q_over_r": 1e-3},
        lanes=("q_over_r",),
        style="gap",
        trains=False,
    ),
    MethodEntry(
        "moving-average",
        "_trend_filters.start_moving_average",
        "#E69F00",
        options={"window": _WINDOW},
        style="gap",
        trains=False,
    ),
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
METHOD_OPTIONS = declared_options(_TABLE)


@dataclass(frozen=True)
@with_options_of(HEDGE_METHODS.values(), METHOD_OPTIONS)
class HedgeSettings(Group):
    """The length of training, and a field for each option of the table's hedge methods."""

    train: int = count(504, "Training bars; also the window of rolling-ls.", 0)


@dataclass(frozen=True)
@with_options_of(TREND_METHODS.values(), METHOD_OPTIONS)
class TrendSettings(Group):
    """The length of the warm-up, and a field for each option of the table's trend filters."""

    window: int = _WINDOW
