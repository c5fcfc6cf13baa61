"""From `--grid` to the values of each axis."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanbt import InputError
from kalmanbt.research.backtests import Backtest
from kalmanbt.settings import BUILT_IN_RULES, OPTIONS, checked
from kalmanbt.user_code import literal

_RANGE = re.compile(r"([^:,]+):([^:,]+):(log)?(\d+)")
_FORMS = "Write NAME=0.5,1,2 or NAME=20:200:10 (10 values) or NAME=1e-7:1e-3:log50."
# Numbers, or for anything else, objects.
Axis = NDArray[Any]
Values = str | Sequence[object] | Axis
GridSpec = Mapping[str, object] | str | Iterable[str]


def named_values(grid: GridSpec) -> dict[str, Values]:
    items: list[Sequence[Any]]
    if isinstance(grid, Mapping):
        items = list(grid.items())
    else:
        texts = [grid] if isinstance(grid, str) else list(grid or ())
        if bad := [text for text in texts if "=" not in text]:
            raise InputError(f"--grid {bad[0]!r} has no values. {_FORMS}")
        items = [text.split("=", 1) for text in texts]
    named = {name.strip().replace("-", "_"): values for name, values in items}
    if not named:
        raise InputError(f"Give at least one --grid. {_FORMS}")
    if len(named) < len(items):
        raise InputError("A parameter is in --grid twice. Give all its values at once.")
    return {name: v if hasattr(v, "__len__") else [v] for name, v in named.items()}


def length_of(values: Sized) -> int:
    """Without building the axis, which may be far too long."""
    if not isinstance(values, str):
        return len(values)
    spaced = _RANGE.fullmatch(values)
    return int(spaced[4]) if spaced else values.count(",") + 1


def _parsed(name: str, text: str, whole: bool) -> Sequence[object] | Axis:
    spaced = _RANGE.fullmatch(text)
    try:
        if spaced is None and (":" in text or not all(map(str.strip, text.split(",")))):
            raise ValueError
        if spaced is None:
            return [literal(value.strip()) for value in text.split(",")]
        low, high = float(spaced[1]), float(spaced[2])
        if not math.isfinite(low + high) or (spaced[3] and min(low, high) <= 0):
            raise ValueError
    except ValueError:
        raise InputError(f"--grid {name}={text} is not valid. {_FORMS}") from None
    values = (np.geomspace if spaced[3] else np.linspace)(low, high, int(spaced[4]))
    if len(values) <= 10_000:  # So that 0.3 is not reported as 0.30000000000000004.
        values = np.array([float(f"{value:.12g}") for value in values])
    return values.round().astype(np.int64) if whole else values


def _checked(name: str, value: object, backtest: Backtest) -> object:
    if name == "rule" and (
        value not in BUILT_IN_RULES or backtest.options[name] not in BUILT_IN_RULES
    ):
        raise InputError("--grid rule takes built-in rules only. Give your own with --rule.")
    # None leaves the default to the method, where it has its own.
    own_default = value is None and name in ("alpha", "q_over_r", "threshold")
    return backtest.options[name] if own_default else checked(name, value)


def _stays_whole(default: object, given: Values) -> bool:
    """A default of 0 says little. A range with a fraction at either end asks for fractions."""
    spaced = _RANGE.fullmatch(given) if isinstance(given, str) else None
    ends = [literal(end) for end in spaced.group(1, 2)] if spaced else []
    return type(default) is int and not any(isinstance(end, float) and end % 1 for end in ends)


def rounding_notes(grid: GridSpec, name: str, values: Axis) -> list[str]:
    """For a parameter of the user's."""
    given = named_values(grid)[name]
    is_rounded = isinstance(given, str) and _RANGE.fullmatch(given) and values.dtype.kind == "i"
    note = (
        f"--grid {name} has {len(values)} values, not {length_of(given)}: they are rounded, "
        "since its default is a whole number. For fractions, make the default a float."
    )
    return [note] if is_rounded and len(values) < length_of(given) else []


def axis_of(name: str, given: Values, backtest: Backtest) -> Axis:
    ours = name not in backtest.user_params
    whole = (
        OPTIONS[name].metavar == "N" if ours else _stays_whole(backtest.user_params[name], given)
    )
    values = _parsed(name, given, whole) if isinstance(given, str) else given
    if not len(values):
        raise InputError(f"--grid {name} has no values. {_FORMS}")
    fine = isinstance(values, np.ndarray) and len(values) > 1000 and values.dtype.kind == "f"
    if fine and not (ours and whole):
        axis = np.unique(np.asarray(values))
        for end in axis[[0, -1]] if ours else ():  # Each check on so fine a number is a range.
            checked(name, end)
        return axis
    listed = [v.item() if isinstance(v, np.generic) else v for v in values]
    listed = [_checked(name, value, backtest) for value in listed] if ours else listed
    if all(type(value) in (int, float) for value in listed):
        return np.unique(np.array(listed))
    distinct = list({repr(value): value for value in listed}.values())
    return np.fromiter(distinct, object, len(distinct))
