"""The interface of a user's trading rule, and how it is stepped in Python and in compiled code."""

import math
from collections.abc import Iterable, Mapping
from typing import Protocol, Self

import numpy as np

from kalmanbt import InputError
from kalmanbt.numerics import Floats
from kalmanbt.user_code import Role, UserClass

_NO_TRAINING = np.empty((0, 0))


class Rule(Protocol):
    """The interface of a trading rule of your own, which turns a score into a position.

    It is asked after the close of each tradable bar that has a score: a spread's z-score, a
    price's gap to its trend, or the `score` of a self-tuning filter. Your class need not inherit
    from this; see `examples/my_rule.py`.
    """

    def decide(self, score: float, position: float) -> float:
        """Return the position wanted, from -1 to 1. `position` is the last one; at first, 0."""


def _ask_rule(rule: Rule, score: float, position: float, min_position: float) -> float:
    """Ask a user's rule for its next position, and check the answer. A NaN score is skipped."""
    if math.isnan(score):
        return position

    wanted = rule.decide(score, position)
    is_number = isinstance(wanted, int | float | np.integer | np.floating | np.bool_)
    if not (is_number and -1 <= wanted <= 1):
        raise InputError(
            f"{type(rule).__name__}.decide must return a position from -1 to 1; got {wanted!r}."
        )
    return float(wanted) if wanted > min_position else min_position


def _run_in_python(rule: Rule, inputs: Floats) -> Floats:
    """Step a user's rule through all bars in plain Python, and return its positions as one row.

    `inputs` has two rows: each bar's score, and the lowest position allowed.
    """
    position = 0.0
    positions = []
    for score, min_position in zip(*inputs.tolist(), strict=True):
        position = _ask_rule(rule, score, position, min_position)
        positions.append(position)
    return np.array([positions])


def _run_compiled(rule: Rule, inputs: Floats, out: Floats) -> None:
    """Write the positions of `_run_in_python` to `out`, in a loop that Numba can compile.

    It raises at a bad position. The run is then repeated in Python, which gives the message.
    """
    position = 0.0
    for bar in range(inputs.shape[1]):
        if not math.isnan(inputs[0, bar]):
            out[0, bar] = rule.decide(inputs[0, bar], position)
            if not -1 <= out[0, bar] <= 1:
                raise ValueError
            position = max(out[0, bar], inputs[1, bar])
        out[0, bar] = position


RULE_ROLE = Role(
    "rule (a class with decide)",
    ("decide",),
    {"decide": 2},
    _run_in_python,
    _run_compiled,
    outputs=1,
)


def custom_signals(
    code: UserClass, runs: Iterable[tuple[Mapping[str, object], Floats]], min_position: float
) -> Floats:
    """Run a user's rule over several series of scores, and return its signals as (run, bar).

    Each of `runs` is the parameters for a new instance, and the scores that it is given.
    """
    inputs = (
        (params, np.array([scores, np.full(len(scores), min_position)])) for params, scores in runs
    )
    return np.concatenate(code.run(RULE_ROLE, _NO_TRAINING, inputs))


class CustomRule:
    """A new instance of a user's rule, wrapped to be stepped like the built-in rules."""

    def __init__(self, code: UserClass, min_position: float) -> None:
        self.signal = 0.0
        self._code = code
        self._min_position = min_position
        self._rule: Rule = code.trained_instance(RULE_ROLE, _NO_TRAINING)  # type: ignore[assignment]

    def step(self, score: float, equity: float, live: bool) -> Self:
        """Update `signal` in place from this bar's score, if the bar is tradable."""
        if live:
            with self._code.locate_errors():
                self.signal = _ask_rule(self._rule, score, self.signal, self._min_position)
        return self
