"""A user's estimator, rule or strategy with its parameters, wherever it came from."""

import copy
import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from traceback import walk_tb
from typing import Self, TypeAlias, TypeVar

from kalmanbt import InputError
from kalmanbt.numerics import Floats
from kalmanbt.user_code._files import ClassInFile, blaming_user, find_class, is_file_spec
from kalmanbt.user_code._stepper import Role, Stepper

Instance = TypeVar("Instance")
# How users name code: a built-in name or FILE.py[:Class], a path, a class or an instance.
Spec: TypeAlias = str | os.PathLike[str] | type[Instance] | Instance


def keyword_defaults(function: Callable[..., object]) -> dict[str, object]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


@lru_cache(64)
def arguments_needed(kind: type, method: str) -> int | None:
    """How many a method must be given. None if the class has no such method."""
    member = inspect.getattr_static(kind, method, None)
    function = getattr(member, "__func__", member)
    if not inspect.isfunction(function):
        return None
    needed = function.__code__.co_argcount - len(function.__defaults__ or ())
    return needed - (not isinstance(member, staticmethod))


@dataclass(frozen=True)
class UserClass:
    """`source` is a class, an instance or a `ClassInFile`. Copies share what was compiled.

    Only the `given` of its `params` are passed to it. A default may be a marker, as a dataclass's
    factory is, which would not survive the way to a worker.
    """

    source: object
    params: Mapping[str, object] = field(default_factory=dict)
    stepper: Stepper = field(default_factory=Stepper, compare=False, repr=False)
    given: frozenset[str] = frozenset()

    @classmethod
    def of(cls, spec: object, role: Role) -> "UserClass":
        if isinstance(spec, UserClass):
            return spec
        found = cls(find_class(spec, role.fits, role.what) if is_file_spec(spec) else spec)
        loaded = found.loaded
        if missing := [name for name in role.needs if not callable(getattr(loaded, name, None))]:
            raise InputError(
                f"{found.kind.__name__} has no {missing[0]} method. "
                f"It needs: {', '.join(role.needs)}."
            )
        return replace(found, params=keyword_defaults(loaded) if inspect.isclass(loaded) else {})

    @property
    def loaded(self) -> object:
        return self.source.load() if isinstance(self.source, ClassInFile) else self.source

    @property
    def kind(self) -> type:
        loaded = self.loaded
        return loaded if inspect.isclass(loaded) else type(loaded)

    @property
    def name(self) -> str:
        return str(getattr(self.loaded, "name", self.kind.__name__))

    @property
    def identity(self) -> object:
        """Its code and parameters: what must not change if a job is to resume."""
        if isinstance(self.source, ClassInFile):
            return self.source.text, self.source.name, self.params
        return self.source, self._bodies, self.params

    @property
    def fingerprint(self) -> object:
        """Its source alone, which is the same in another process or after an upgrade of Python."""
        if isinstance(self.source, ClassInFile):
            return self.source.text.splitlines()
        try:
            return inspect.getsource(self.kind).splitlines()
        except (OSError, TypeError):
            return self._bodies

    @property
    def _bodies(self) -> object:
        codes = [m.__code__ for m in vars(self.kind).values() if inspect.isfunction(m)]
        return [
            (code.co_code.hex(), [k for k in code.co_consts if not inspect.iscode(k)])
            for code in codes
        ]

    def bound(self, values: Mapping[str, object]) -> Self:
        """With those of the `values` that are its parameters."""
        params = {name: values.get(name, value) for name, value in self.params.items()}
        given = {name for name, value in params.items() if value is not self.params[name]}
        return type(self)(self.source, params, self.stepper, self.given | given)

    @property
    def arguments(self) -> dict[str, object]:
        return {name: value for name, value in self.params.items() if name in self.given}

    def blaming(self) -> AbstractContextManager[None]:
        return blaming_user(self.source)

    @contextmanager
    def pointing_at(self, method: str) -> Iterator[None]:
        """As `blaming`, and say where the method is if we refuse what it gave."""
        try:
            with self.blaming():
                yield
        except InputError as error:
            if error.__cause__ is not None:
                raise
            code = getattr(self.kind, method).__code__
            within = (line for frame, line in walk_tb(error.__traceback__) if frame.f_code is code)
            place = f"{Path(code.co_filename).name}, line {next(within, code.co_firstlineno)}"
            raise InputError(f"{place}: {error}") from error

    def instance(self, varied: Mapping[str, object]) -> object:
        loaded = self.loaded
        return (
            loaded(**{**self.arguments, **varied})
            if inspect.isclass(loaded)
            else copy.deepcopy(loaded)
        )

    def _made(self, role: Role, training: Floats, varied: Mapping[str, object]) -> object:
        role.train(instance := self.instance(varied), training)
        return instance

    def make(self, role: Role, training: Floats) -> object:
        """A new instance, which has seen the training bars if its role has any."""
        with self.blaming():
            return self._made(role, training, {})

    def run(
        self, role: Role, training: Floats, runs: Iterable[tuple[Mapping[str, object], Floats]]
    ) -> list[Floats]:
        """For each set of parameters and of inputs, a new instance's outputs."""
        each = [(partial(self._made, role, training, varied), inputs) for varied, inputs in runs]
        with self.blaming():
            return self.stepper.run(role, each)

    def notes(self) -> list[str]:
        reason = self.stepper.refusal
        note = f"{self.name} is re-run in plain Python, which is slower: {reason}."
        return [note] if reason else []
