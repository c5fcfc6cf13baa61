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
    compile_loop,
    key_of,
    program_of,
    values_of,
)
from kalmanbt.user_code._subset import Program, Uncompilable

AGREEMENT = 1e-9
DIFFERENT = "compiled, it gave other numbers than in plain Python"
# Each new set of attribute types is compiled anew, which must not go on for every run.
_MOST_VERSIONS = 8
# Users' Python may touch shared state, such as NumPy's seed, so one thread runs it at a time.
USERS_PYTHON = threading.RLock()

# How to make a new instance, and what to give it.
Run = tuple[Callable[[], object], Floats]


@dataclass(frozen=True)
class Role:
    """What a user's class is for, and how it is stepped.

    `stepped` gives each method that is called on every bar, with its number of arguments.
    `plain(instance, inputs)` gives the outputs or a clear error. `loop(instance, inputs, out)`
    does the same for Numba, and raises at anything unusual, which leaves that run to `plain`.
    """

    what: str
    needs: tuple[str, ...]
    stepped: Mapping[str, int]
    plain: Callable[[Any, Floats], Floats]
    loop: Callable[[Any, Floats, Floats], None]
    outputs: int
    train: Callable[[Any, Floats], None] = lambda instance, training: None
    lacks: tuple[str, ...] = ()

    def fits(self, candidate: type) -> bool:
        """Whether a class found in a file is meant for this role."""

        def has(name: str) -> bool:
            return callable(getattr(candidate, name, None))

        ours = candidate.__module__.startswith(("kalmanbt.", "collections", "builtins"))
        return not ours and all(map(has, self.stepped)) and not any(map(has, self.lacks))


def agree(first: Floats, second: Floats) -> bool:
    return bool(np.allclose(first, second, AGREEMENT, AGREEMENT, equal_nan=True))


class Stepper:
    """Holds one class's compiled code for one command. None is kept longer, so none is stale.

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
        """Within this, every compiled run is compared with a plain one."""
        self._verifying = True
        try:
            yield
        finally:
            self._verifying = False

    def run(self, role: Role, runs: Sequence[Run]) -> list[Floats]:
        # All the Python first, and then all the compiled code: threads that took turns at the two
        # would spend most of their time waiting for each other.
        with USERS_PYTHON:
            started = [self._started(role, *run) for run in runs]
        outputs = [start() if callable(start) else start for start in started]
        with USERS_PYTHON:
            return [
                role.plain(make(), inputs) if done is None else done
                for done, (make, inputs) in zip(outputs, runs, strict=True)
            ]

    def _started(
        self, role: Role, make: Callable[[], object], inputs: Floats
    ) -> Floats | Callable[[], Floats | None]:
        """The outputs, or the compiled call that gives them."""
        instance = make()
        try:
            if not self.refusal:
                program = self._program = self._program or program_of(type(instance), role.stepped)
                values = values_of(program, instance)
                loop = self._loops.get(key_of(values))
                if loop is None or self._verifying:
                    return self._verified(role, program, values, instance, inputs)
                return partial(loop.run, values, inputs, role.outputs)
        except Uncompilable as reason:
            self.refusal, instance = str(reason), make()
        return role.plain(instance, inputs)

    def _verified(
        self, role: Role, program: Program, values: Values, instance: object, inputs: Floats
    ) -> Floats:
        """Run in plain Python first, which also shows the types that the attributes take."""
        expected, key = role.plain(instance, inputs), key_of(values)
        if key not in self._loops:
            if len(self._loops) == _MOST_VERSIONS:
                raise Uncompilable("the types of its attributes keep changing")
            after = values_of(program, instance)
            self._loops[key] = compile_loop(program, role.stepped, role.loop, values, after)
        if (outputs := self._loops[key].run(values, inputs, role.outputs)) is None:
            raise Uncompilable("one of its numbers is too large for compiled code, or undefined")
        if not _alike(outputs, expected):
            raise Uncompilable(DIFFERENT)
        return expected


def _alike(compiled: Floats, plain: Floats) -> bool:
    """To AGREEMENT of each output's own scale, since prices come in any unit."""
    scale = np.abs(np.nan_to_num(plain)).max(axis=1, keepdims=True, initial=1e-300)
    return agree(compiled / scale, plain / scale)
