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
from kalmanbt.user_code._files import ClassInFile, find_class, is_file_spec, locate_user_errors
from kalmanbt.user_code._stepper import Role, Stepper

Instance = TypeVar("Instance")
# How users name code: a built-in name or FILE.py[:Class], a path, a class or an instance.
Spec: TypeAlias = str | os.PathLike[str] | type[Instance] | Instance


def keyword_defaults(function: Callable[..., object]) -> dict[str, object]:
    """Return the parameters of a function or class that have defaults, with those defaults."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not parameter.empty
    }


@lru_cache(64)
def arguments_needed(cls: type, method: str) -> int | None:
    """Count the arguments that a method requires beside `self`, or return None if it is absent."""
    member = inspect.getattr_static(cls, method, None)
    function = getattr(member, "__func__", member)
    if not inspect.isfunction(function):
        return None
    needed = function.__code__.co_argcount - len(function.__defaults__ or ())
    return needed if isinstance(member, staticmethod) else needed - 1


@dataclass(frozen=True)
class UserClass:
    """A user's estimator, rule or strategy, with the values of its parameters.

    Attributes:
        source: A class, an instance or a `ClassInFile`.
        params: The value of each parameter, defaults included.
        stepper: Holds the compiled code, which copies of this object share.
        explicit_params: Those that were set. Only these are passed to the class, since a default
            may be a marker, like a dataclass's factory, that cannot be sent to a worker.
    """

    source: object
    params: Mapping[str, object] = field(default_factory=dict)
    stepper: Stepper = field(default_factory=Stepper, compare=False, repr=False)
    explicit_params: frozenset[str] = frozenset()

    @classmethod
    def of(cls, spec: object, role: Role) -> "UserClass":
        """Resolve a file, class or instance, and check that it has the methods for a role."""
        if isinstance(spec, UserClass):
            return spec

        found = cls(find_class(spec, role.fits, role.description) if is_file_spec(spec) else spec)
        loaded = found.loaded
        missing = [
            name for name in role.required_methods if not callable(getattr(loaded, name, None))
        ]
        if missing:
            raise InputError(
                f"{found.user_class.__name__} has no {missing[0]} method. "
                f"It needs: {', '.join(role.required_methods)}."
            )
        return replace(found, params=keyword_defaults(loaded) if inspect.isclass(loaded) else {})

    @property
    def loaded(self) -> object:
        """The user's class or instance itself, loaded from its file if it has one."""
        return self.source.load() if isinstance(self.source, ClassInFile) else self.source

    @property
    def user_class(self) -> type:
        """The user's class, or the class of their instance."""
        loaded = self.loaded
        return loaded if inspect.isclass(loaded) else type(loaded)

    @property
    def name(self) -> str:
        """The name to show in reports: the class's `name` attribute, or else its own name."""
        return str(getattr(self.loaded, "name", self.user_class.__name__))

    @property
    def identity(self) -> object:
        """The class's code and parameters. A job can resume only if these are unchanged."""
        if isinstance(self.source, ClassInFile):
            return self.source.text, self.source.name, self.params
        return self.source, self._bytecode, self.params

    @property
    def fingerprint(self) -> object:
        """The lines of the class's source, or its bytecode if the source cannot be found.

        The source is the same in another process, and after an upgrade of Python.
        """
        if isinstance(self.source, ClassInFile):
            return self.source.text.splitlines()
        try:
            return inspect.getsource(self.user_class).splitlines()
        except (OSError, TypeError):
            return self._bytecode

    @property
    def _bytecode(self) -> object:
        """The bytecode and constants of each method that the class itself defines."""
        bodies = []
        for member in vars(self.user_class).values():
            if inspect.isfunction(member):
                code = member.__code__
                constants = [value for value in code.co_consts if not inspect.iscode(value)]
                bodies.append((code.co_code.hex(), constants))
        return bodies

    def with_params(self, values: Mapping[str, object]) -> Self:
        """Return a copy with its parameters set from `values`. Other names in it are ignored."""
        params = {name: values.get(name, value) for name, value in self.params.items()}
        given = {name for name, value in params.items() if value is not self.params[name]}
        return type(self)(self.source, params, self.stepper, self.explicit_params | given)

    @property
    def arguments(self) -> dict[str, object]:
        """The keyword arguments to make an instance with: only the parameters that were set."""
        return {name: value for name, value in self.params.items() if name in self.explicit_params}

    def locate_errors(self) -> AbstractContextManager[None]:
        """Return a context in which an error from the user's file is reported with its line."""
        return locate_user_errors(self.source)

    @contextmanager
    def locate_errors_in(self, method: str) -> Iterator[None]:
        """Return a context that adds the user's file and line to errors raised inside it.

        An InputError from our own checks points at the user's `method`. We may reject what that
        method returned after it has finished, when none of its lines is in the traceback.
        """
        try:
            with self.locate_errors():
                yield
        except InputError as error:
            if error.__cause__ is not None:  # It already says where it arose.
                raise
            code = getattr(self.user_class, method).__code__
            lines = (line for frame, line in walk_tb(error.__traceback__) if frame.f_code is code)
            place = f"{Path(code.co_filename).name}, line {next(lines, code.co_firstlineno)}"
            raise InputError(f"{place}: {error}") from error

    def new_instance(self, overrides: Mapping[str, object]) -> object:
        """Make an untrained instance, with `overrides` in place of its own parameters.

        If the user gave an instance and not a class, this is a deep copy of it.
        """
        loaded = self.loaded
        if inspect.isclass(loaded):
            return loaded(**{**self.arguments, **overrides})
        return copy.deepcopy(loaded)

    def _make_trained(
        self, role: Role, training: Floats, overrides: Mapping[str, object]
    ) -> object:
        """Make an instance with these `overrides`, and give it the training bars."""
        instance = self.new_instance(overrides)
        role.train(instance, training)
        return instance

    def trained_instance(self, role: Role, training: Floats) -> object:
        """Make a new instance, which has seen the training bars if its role has any."""
        with self.locate_errors():
            return self._make_trained(role, training, {})

    def run(
        self, role: Role, training: Floats, runs: Iterable[tuple[Mapping[str, object], Floats]]
    ) -> list[Floats]:
        """Run the user's class once for each (parameters, inputs) in `runs`, and list the outputs.

        Each run gets a new instance, which is first trained on `training` if its role trains.
        """
        prepared = [
            (partial(self._make_trained, role, training, overrides), inputs)
            for overrides, inputs in runs
        ]
        with self.locate_errors():
            return self.stepper.run(role, prepared)

    def notes(self) -> list[str]:
        """Return a note on why the class is stepped in plain Python, if it is."""
        reason = self.stepper.refusal
        note = f"{self.name} is re-run in plain Python, which is slower: {reason}."
        return [note] if reason else []
