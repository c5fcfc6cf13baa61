"""Step a user's object through a series: compiled, as long as that gives what plain Python does."""

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kalmanbt.numerics import Floats
from kalmanbt.user_code._compile import (
    CompiledLoop,
    Values,
    build_program,
    compile_loop,
    snapshot_values,
    types_key,
)
from kalmanbt.user_code._subset import Program, Uncompilable

_TOLERANCE = 1e-9
# The reason for refusing compiled code that gives a wrong answer.
COMPILED_DIFFERS = "compiled, it gave other numbers than in plain Python"
# Each new set of attribute types is compiled anew, which must not go on for every run.
_MAX_VERSIONS = 8
# Users' Python may touch shared state, such as NumPy's seed, so one thread runs it at a time.
USER_CODE_LOCK = threading.RLock()

# A function that makes a new instance, and the (input, bar) array to step it through.
Run = tuple[Callable[[], object], Floats]


@dataclass(frozen=True)
class Role:
    """What a user's class is for, such as a rule or a trend filter, and how it is stepped.

    Attributes:
        description: The role in words, for messages.
        required_methods: The methods that the class must have.
        step_methods: Each method that is called on every bar, with its number of arguments.
        run_in_python: Takes (instance, inputs), and gives the outputs or a clear error.
        loop: Takes (instance, inputs, out), and does the same for Numba. It raises at anything
            unusual, which leaves that run to plain Python.
        outputs: How many values the class gives on each bar.
        train: Takes (instance, training bars), before the first bar is stepped.
        lacks: Methods that mark a class in a file as meant for another role.
    """

    description: str
    required_methods: tuple[str, ...]
    step_methods: Mapping[str, int]
    run_in_python: Callable[[Any, Floats], Floats]
    loop: Callable[[Any, Floats, Floats], None]
    outputs: int
    train: Callable[[Any, Floats], None] = lambda instance, training: None
    lacks: tuple[str, ...] = ()

    def fits(self, candidate: type) -> bool:
        """Whether a class found in a file is meant for this role."""

        def has(name: str) -> bool:
            return callable(getattr(candidate, name, None))

        if candidate.__module__.startswith(("kalmanbt.", "collections", "builtins")):
            return False
        return all(map(has, self.step_methods)) and not any(map(has, self.lacks))


def arrays_agree(first: Floats, second: Floats) -> bool:
    """Whether two arrays are equal to within 1e-9, relative or absolute. NaN equals NaN."""
    return bool(np.allclose(first, second, rtol=_TOLERANCE, atol=_TOLERANCE, equal_nan=True))


class Stepper:
    """Steps instances of one user's class through their inputs, compiled where that is safe.

    It keeps the compiled code for only one command, so none is ever stale.
    `refusal` says why the class is stepped in plain Python, once that is known.
    """

    def __init__(self, refusal: str = "") -> None:
        self.refusal = refusal
        self._program: Program | None = None
        self._loops: dict[Hashable, CompiledLoop] = {}
        self._verifying = False

    def __reduce__(self) -> tuple[type["Stepper"], tuple[str]]:
        return Stepper, (self.refusal,)  # A worker compiles for itself.

    @contextmanager
    def verifying(self) -> Iterator[None]:
        """Compare every compiled run with one in plain Python, while this context lasts."""
        self._verifying = True
        try:
            yield
        finally:
            self._verifying = False

    def run(self, role: Role, runs: Sequence[Run]) -> list[Floats]:
        """Step a new instance through each run's inputs, and return its (output, bar) array."""
        # All the Python first, and then all the compiled code: threads that took turns at the two
        # would spend most of their time waiting for each other.
        with USER_CODE_LOCK:
            started = [self._start_run(role, *run) for run in runs]
        outputs = [start() if callable(start) else start for start in started]

        # A compiled run that raised gave None, and is repeated in plain Python.
        with USER_CODE_LOCK:
            return [
                role.run_in_python(make(), inputs) if output is None else output
                for output, (make, inputs) in zip(outputs, runs, strict=True)
            ]

    def _start_run(
        self, role: Role, make: Callable[[], object], inputs: Floats
    ) -> Floats | Callable[[], Floats | None]:
        """Make a run's instance, and return its outputs or a compiled call that computes them.

        The outputs come directly if the class cannot be compiled, or if this run is used to check
        the compiled code against plain Python.
        """
        instance = make()
        try:
            if not self.refusal:
                if self._program is None:
                    self._program = build_program(type(instance), role.step_methods)
                program = self._program
                values = snapshot_values(program, instance)
                loop = self._loops.get(types_key(values))
                if loop is None or self._verifying:
                    return self._run_and_verify(role, program, values, instance, inputs)
                return partial(loop.run, values, inputs, role.outputs)
        except Uncompilable as reason:
            instance = make()  # The first may have been stepped already.
            self.refusal = str(reason)
        return role.run_in_python(instance, inputs)

    def _run_and_verify(
        self, role: Role, program: Program, values: Values, instance: object, inputs: Floats
    ) -> Floats:
        """Return a run's outputs from plain Python. Raise Uncompilable if compiled ones differ.

        The plain run comes first, since it shows the types that the attributes take.
        """
        expected = role.run_in_python(instance, inputs)
        key = types_key(values)
        if key not in self._loops:
            if len(self._loops) == _MAX_VERSIONS:
                raise Uncompilable("the types of its attributes keep changing")
            after = snapshot_values(program, instance)
            self._loops[key] = compile_loop(program, role.step_methods, role.loop, values, after)

        outputs = self._loops[key].run(values, inputs, role.outputs)
        if outputs is None:
            raise Uncompilable("one of its numbers is too large for compiled code, or undefined")
        if not _agree_in_scale(outputs, expected):
            raise Uncompilable(COMPILED_DIFFERS)
        return expected


def _agree_in_scale(compiled: Floats, plain: Floats) -> bool:
    """Whether compiled and plain Python outputs agree, relative to each output's largest size.

    The scaling is needed because prices come in any unit.
    """
    scale = np.abs(np.nan_to_num(plain)).max(axis=1, keepdims=True, initial=1e-300)
    return arrays_agree(compiled / scale, plain / scale)
