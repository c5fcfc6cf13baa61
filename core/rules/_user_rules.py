"""Users' own rules."""

import math
from collections.abc import Iterable, Mapping
from typing import Protocol, Self

import numpy as np

from kalmanbt import InputError
from kalmanbt.numerics import Floats
from kalmanbt.user_code import Role, UserClass

_NO_TRAINING = np.empty((0, 0))


class Rule(Protocol):
    """What a trading rule of your own needs. It turns a score into a position.

    It is asked after the close of each tradable bar that has a score: a spread's z-score, a
    price's gap to its trend, or the `score` of a self-tuning filter. It
    need not inherit from this; see `examples/my_rule.py`.
    """

    def decide(self, score: float, position: float) -> float:
        """Return the position wanted, from -1 to 1. `position` is the last one; at first, 0."""


def _decided(rule: Rule, score: float, position: float, least: float) -> float:
    if math.isnan(score):
        return position
    wanted = rule.decide(score, position)
    if not (
        isinstance(wanted, int | float | np.integer | np.floating | np.bool_) and -1 <= wanted <= 1
    ):
        raise InputError(
            f"{type(rule).__name__}.decide must return a position from -1 to 1; got {wanted!r}."
        )
    return float(wanted) if wanted > least else least


def _plain(rule: Rule, inputs: Floats) -> Floats:
    """The inputs' rows are the scores, and the least position allowed."""
    position = 0.0
    steps = zip(*inputs.tolist(), strict=True)
    return np.array(
        [[position := _decided(rule, score, position, least) for score, least in steps]]
    )


def _loop(rule: Rule, inputs: Floats, out: Floats) -> None:
    position = 0.0
    for bar in range(inputs.shape[1]):
        if not math.isnan(inputs[0, bar]):
            out[0, bar] = rule.decide(inputs[0, bar], position)
            if not -1 <= out[0, bar] <= 1:
                raise ValueError
            position = max(out[0, bar], inputs[1, bar])
        out[0, bar] = position


RULE = Role("rule (a class with decide)", ("decide",), {"decide": 2}, _plain, _loop, outputs=1)


def custom_signals(
    code: UserClass, runs: Iterable[tuple[Mapping[str, object], Floats]], least: float
) -> Floats:
    """For each set of parameters and of scores, a row of a new instance's signals."""
    each = ((params, np.array([scores, np.full(len(scores), least)])) for params, scores in runs)
    return np.concatenate(code.run(RULE, _NO_TRAINING, each))


class CustomRule:
    """A new instance that is stepped a bar at a time, as the built-in rules are."""

    def __init__(self, code: UserClass, least: float) -> None:
        self.signal = 0.0
        self._code, self._least = code, least
        self._rule: Rule = code.make(RULE, _NO_TRAINING)  # type: ignore[assignment]

    def step(self, score: float, equity: float, live: bool) -> Self:
        if live:
            with self._code.blaming():
                self.signal = _decided(self._rule, score, self.signal, self._least)
        return self
