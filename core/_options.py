"""Every option, declared once for the CLI, the runners, grids and indicators. Imports no NumPy."""

import difflib
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from kalmanbt._errors import InputError, listing


@dataclass(frozen=True)
class Option:
    """`convert` takes text or a Python value, and raises ValueError unless it is `allowed`."""

    default: Any
    help: str
    metavar: str
    allowed: str
    convert: Callable[[Any], Any]


def _number(
    default: Any,
    help: str,
    allowed: str,
    within: Callable[[float], bool],
    *,
    auto: bool = False,
) -> Option:
    def convert(value: Any) -> Any:
        if auto and value == "auto":
            return value
        number = float(value)
        if isinstance(value, bool) or not (math.isfinite(number) and within(number)):
            raise ValueError
        return number

    metavar, allowed = ("X|auto", f"{allowed}, or auto") if auto else ("X", allowed)
    return Option(default, help, metavar, allowed, convert)


def _count(default: int | None, help: str, least: int, most: int = 10**7) -> Option:
    def convert(value: Any) -> int:
        number = float(value)
        if isinstance(value, bool) or not (least <= number <= most and number.is_integer()):
            raise ValueError
        return int(number)

    return Option(default, help, "N", f"a whole number from {least} to {most:,}", convert)


def _choice(default: str | None, help: str, *choices: str) -> Option:
    def convert(value: Any) -> str:
        return choices[choices.index(value)]

    allowed = "one of " + ", ".join(repr(choice) for choice in choices)
    return Option(default, f"{help} One of: {' | '.join(choices)}", "NAME", allowed, convert)


def _switch(help: str) -> Option:
    def convert(value: Any) -> bool:
        return ["false", "true", "0", "1"].index(str(value).lower()) % 2 == 1

    return Option(False, help, "", "true or false", convert)


def _text(metavar: str, help: str) -> Option:
    return Option(None, help, metavar, "text", str)


def _bps(help: str) -> Option:
    return _number(0.0, help, "at least 0 and below 10,000", lambda bps: 0 <= bps < 10_000)


def _positive(default: float | None, help: str, most: float = 1e12, auto: bool = False) -> Option:
    return _number(
        default, help, f"above 0 and at most {most:g}", lambda v: 0 < v <= most, auto=auto
    )


READING = {
    "date_format": _text("FORMAT", "Date format of the files, such as %d/%m/%Y; or unix, excel."),
    "decimal": _choice(None, "Decimal mark of the files.", ",", "."),
    "price_column": _text("NAME", "Column to take as the close: its header, or its number from 1."),
    "encoding": _text("NAME", "Text encoding of the files, such as cp1252."),
    "timezone": _text("ZONE", "The market's time zone, such as Asia/Tokyo."),
    "sheet": _text("NAME", "Sheet of a workbook. Default: every sheet with prices."),
}
DATA = {
    "start": _text("DATE", "First date, as YYYY-MM-DD."),
    "end": _text("DATE", "Last date, inclusive."),
    "interval": _choice(
        "1d", "Bar size from Yahoo.", "1m", "2m", "5m", "15m", "30m", "1h", "1d", "1wk", "1mo"
    ),
    "refresh": _switch("Download again instead of using the cache."),
    "offline": _switch("Forbid downloads, as KALMANBT_OFFLINE=1 does."),
    **READING,
}
EXECUTION = {
    "cost_bps": _bps("Commission in basis points of the value traded, per leg."),
    "slippage_bps": _bps("Basis points by which every fill is worse than the quoted price."),
    "borrow_bps": _bps("Yearly fee in basis points of the market value of shorts."),
    "fill": _choice("close", "Price at which orders fill.", "close", "next-open", "next-close"),
    "cash": _positive(100_000.0, "Starting cash.", 1e15),
    "whole_shares": _switch("Round positions towards zero to whole shares."),
}
HEDGE = {
    "train": _count(504, "Training bars; also the window of rolling-ls.", 5),
    "alpha": _number(
        None,
        "Process noise as a share of the training variances. Default: each method's own.",
        "from 0 to 1",
        lambda alpha: 0 <= alpha <= 1,
    ),
    "rho": _number(
        0.9,
        "Persistence of the spread in kalman-partial.",
        "between -1 and 1",
        lambda rho: -1 < rho < 1,
        auto=True,
    ),
    "fit": _choice("ls", "How the noise variances are set from the training bars.", "ls", "mle"),
    "center": _switch("Subtract the training mean of each log price, so units do not matter."),
}
PAIR_RULE = {
    "z_window": _count(126, "Bars in the z-score's window.", 2),
    "rule": _choice("threshold", "How the z-score becomes a position.", "threshold", "linear"),
    "threshold": _positive(1.0, "Z-score at which to enter.", 100, auto=True),
    "exit_z": _number(
        0.0, "Close this far short of the mean, in z.", "from -100 to 100", lambda z: abs(z) <= 100
    ),
    "stop_z": _positive(None, "Stop out when the z-score is this far against the trade.", 1000),
    "stop_loss": _number(
        None,
        "Stop out when a trade has lost this fraction of equity, such as 0.02.",
        "a fraction between 0 and 1 (for a z-score level use --stop-z)",
        lambda loss: 0 < loss < 1,
    ),
    "max_hold": _count(None, "Stop out after this many bars.", 1),
    "rehedge": _switch("Reset both legs to the current weights on every bar of a trade."),
}
TREND = {
    "window": _count(10, "Bars of noise estimation, of the moving average, and of warm-up.", 2),
    "q_over_r": _positive(None, "Noise ratio of steady and velocity. Default: each filter's own."),
    "g": _number(
        1.0,
        "Noise gain: 1 for random velocity, 0.5 for random acceleration.",
        "1 or 0.5",
        lambda g: g in (1, 0.5),
    ),
    "long_only": _switch("Go flat instead of short."),
}
EVIDENCE = {
    "evidence": _choice(
        "auto", "Checks on the result; auto skips re-runs of your own code.", "auto", "full", "off"
    ),
    "simulations": _count(199, "Simulated histories in the luck test.", 19, 100_000),
    "seed": _count(0, "Seed of the bootstrap and the luck test.", 0, 2**32 - 1),
}
JOB = {
    "workers": _count(None, "Threads or processes. Default: one for each core.", 1, 1024),
    "block_size": _count(None, "Backtests or pairs in one unit of work.", 1),
    "scheduler": _text("ADDRESS", "Dask scheduler to send the work to, on a trusted network."),
    "resume": _switch("Continue the interrupted job in --out."),
}
# Arguments of single commands.
_COMMAND = {
    "top": _count(10, "How many of the best to show.", 1),
    "lookback": _count(504, "Bars on which each choice is made.", 5),
    "step": _count(126, "Bars traded between choices.", 1),
    "growing": _switch("Choose on all earlier bars instead of the last --lookback."),
    "fdr": _positive(0.05, "False-discovery rate to control.", 1),
    "lags": _count(None, "Lags in the Engle-Granger test. Default: chosen by AIC.", 0, 200),
    "cuts": _count(12, "Bars after which prices are altered.", 1),
    "table_format": _choice("csv", "Format of the tables in the folder.", "csv", "parquet"),
}
PAIRS = HEDGE | PAIR_RULE
# A scan trains on its formation period, and the published experiments fix their own dates.
SCAN_PAIRS = [name for name in PAIRS if name != "train"]
REPRODUCE = [name for name in DATA if name not in ("start", "end", "interval")]
OPTIONS = DATA | EXECUTION | PAIRS | TREND | EVIDENCE | JOB | _COMMAND


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def is_offline(options: Mapping[str, Any]) -> bool:
    by_environment = os.environ.get("KALMANBT_OFFLINE", "").lower() not in ("", "0", "false")
    return bool(options.get("offline")) or by_environment


def checked(name: str, value: Any) -> Any:
    """Convert one option's value, or refuse it. None stands for the default."""
    option = OPTIONS[name]
    if value is None:
        return option.default
    try:
        return option.convert(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{flag(name)} must be {option.allowed}; got {value!r}.") from None


def settle(group: Iterable[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """The value of each option in a group: checked if given, otherwise its default."""
    return {name: checked(name, given.get(name)) for name in group}


def reject_unknown(given: Iterable[str], known: Iterable[str], what: str = "option") -> None:
    known = list(known)
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f" Did you mean {close[0]}?" if close else ""
            raise InputError(
                f"Unknown {what} {name!r}.{hint} Available: {listing(known, 50) or 'none'}."
            )
