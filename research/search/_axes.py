"""Parse `--grid` into axes: for each setting, the array of values that it takes."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanbt import InputError
from kalmanbt.research.backtests import Backtest
from kalmanbt.settings import BUILT_IN_RULES, OPTIONS, check_option
from kalmanbt.user_code import parse_literal

# LOW:HIGH:COUNT for evenly spaced values, or LOW:HIGH:logCOUNT for evenly spaced logs.
_RANGE = re.compile(r"(?P<low>[^:,]+):(?P<high>[^:,]+):(?P<log>log)?(?P<count>\d+)")
_SYNTAX_HINT = "Write NAME=0.5,1,2 or NAME=20:200:10 (10 values) or NAME=1e-7:1e-3:log50."
# A range of up to this many values is rounded, so that 0.3 is not shown as 0.30000000000000004.
_MAX_TIDIED_VALUES = 10_000
# An array of more floats than this is checked only at its ends.
_MAX_CHECKED_VALUES = 1000
# Options for which None leaves the default to the method, where it has its own.
_METHOD_DEFAULT_OPTIONS = ("alpha", "q_over_r", "threshold")

# An array of numbers, or of objects if any value is not a number.
Axis = NDArray[Any]
# An axis as the user gave it: text that is still to be parsed, or the values themselves.
Values = str | Sequence[object] | Axis
GridSpec = Mapping[str, object] | str | Iterable[str]


def parse_grid(grid: GridSpec) -> dict[str, Values]:
    """Split a grid, a mapping or NAME=VALUES texts, into each name's values as they were given."""
    items: list[Sequence[Any]]
    if isinstance(grid, Mapping):
        items = list(grid.items())
    else:
        texts = [grid] if isinstance(grid, str) else list(grid or ())
        if malformed := [text for text in texts if "=" not in text]:
            raise InputError(f"--grid {malformed[0]!r} has no values. {_SYNTAX_HINT}")
        items = [text.split("=", 1) for text in texts]

    by_name = {name.strip().replace("-", "_"): values for name, values in items}
    if not by_name:
        raise InputError(f"Give at least one --grid. {_SYNTAX_HINT}")
    if len(by_name) < len(items):
        raise InputError("A parameter is in --grid twice. Give all its values at once.")
    return {
        name: values if hasattr(values, "__len__") else [values] for name, values in by_name.items()
    }


def axis_length(values: Sized) -> int:
    """Count the values that an axis asks for, without building it, since it may be far too long."""
    if not isinstance(values, str):
        return len(values)
    match = _RANGE.fullmatch(values)
    return int(match["count"]) if match else values.count(",") + 1


def _parse_values(name: str, text: str, whole: bool) -> Sequence[object] | Axis:
    """Parse an axis's text: a list with commas, or a range, which is rounded if `whole`."""
    match = _RANGE.fullmatch(text)
    try:
        if match is None:
            items = [item.strip() for item in text.split(",")]
            if ":" in text or not all(items):
                raise ValueError
            return [parse_literal(item) for item in items]
        low = float(match["low"])
        high = float(match["high"])
        if not math.isfinite(low + high) or (match["log"] and min(low, high) <= 0):
            raise ValueError
    except ValueError:
        raise InputError(f"--grid {name}={text} is not valid. {_SYNTAX_HINT}") from None

    spacing = np.geomspace if match["log"] else np.linspace
    values = spacing(low, high, int(match["count"]))
    if len(values) <= _MAX_TIDIED_VALUES:
        values = np.array([float(f"{value:.12g}") for value in values])
    return values.round().astype(np.int64) if whole else values


def _check_option(name: str, value: object, backtest: Backtest) -> object:
    """Validate one grid value of a built-in option, and return it as the option takes it."""
    if name == "rule" and (
        value not in BUILT_IN_RULES or backtest.options[name] not in BUILT_IN_RULES
    ):
        raise InputError("--grid rule takes built-in rules only. Give your own with --rule.")
    if value is None and name in _METHOD_DEFAULT_OPTIONS:
        return backtest.options[name]
    return check_option(name, value)


def _takes_whole_numbers(default: object, given: Values) -> bool:
    """Whether a range for a user's parameter is rounded: it is if the default is an int.

    But a default such as 0 says little, so a range with a fraction at either end keeps fractions.
    """
    match = _RANGE.fullmatch(given) if isinstance(given, str) else None
    ends = [parse_literal(end) for end in match.group("low", "high")] if match else []
    has_fraction = any(isinstance(end, float) and end % 1 for end in ends)
    return type(default) is int and not has_fraction


def rounding_notes(grid: GridSpec, name: str, values: Axis) -> list[str]:
    """Return a note if rounding left a user's parameter fewer values than its range asks for."""
    given = parse_grid(grid)[name]
    is_rounded = isinstance(given, str) and _RANGE.fullmatch(given) and values.dtype.kind == "i"
    if not is_rounded or len(values) >= axis_length(given):
        return []
    return [
        f"--grid {name} has {len(values)} values, not {axis_length(given)}: they are rounded, "
        "since its default is a whole number. For fractions, make the default a float."
    ]


def build_axis(name: str, given: Values, backtest: Backtest) -> Axis:
    """Build the array of distinct values that a setting takes in a backtest's grid.

    Numbers are sorted, and other values keep their order. Those of a built-in option are validated.
    """
    is_option = name not in backtest.user_params
    if is_option:
        whole = OPTIONS[name].metavar == "N"
    else:
        whole = _takes_whole_numbers(backtest.user_params[name], given)

    values = _parse_values(name, given, whole) if isinstance(given, str) else given
    if not len(values):
        raise InputError(f"--grid {name} has no values. {_SYNTAX_HINT}")

    is_fine = (
        isinstance(values, np.ndarray)
        and len(values) > _MAX_CHECKED_VALUES
        and values.dtype.kind == "f"
    )
    if is_fine and not (is_option and whole):
        axis = np.unique(np.asarray(values))
        if is_option:  # An option that takes fractions accepts a range, so its ends settle it.
            check_option(name, axis[0])
            check_option(name, axis[-1])
        return axis

    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    if is_option:
        items = [_check_option(name, value, backtest) for value in items]
    if all(type(value) in (int, float) for value in items):
        return np.unique(np.array(items))
    distinct = list({repr(value): value for value in items}.values())
    return np.fromiter(distinct, object, len(distinct))
