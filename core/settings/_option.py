"""How an option is declared and checked. Each builder gives a dataclass field."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Self, TypeVar

from kalmanbt import InputError

Default = TypeVar("Default")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Option:
    """`convert` takes text or a Python value, and raises ValueError unless it is `allowed`.

    `keyword` is the type that a runner's keyword is annotated with.
    """

    default: object
    help: str
    metavar: str
    allowed: str
    keyword: str
    convert: Callable[[object], object]

    def checked(self, name: str, value: object) -> object:
        """Convert a value, or refuse it. None stands for the default."""
        if value is None:
            return self.default
        try:
            return self.convert(value)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{flag(name)} must be {self.allowed}; got {value!r}.") from None


@dataclass(frozen=True)
class Group:
    """Options that belong together. Making one converts and checks its values."""

    def __post_init__(self) -> None:
        for name, option in self.options().items():
            object.__setattr__(self, name, option.checked(name, getattr(self, name)))

    @classmethod
    @cache
    def options(cls) -> dict[str, Option]:
        return {f.name: f.metadata["option"] for f in fields(cls) if "option" in f.metadata}

    @classmethod
    def of(cls, given: Mapping[str, object]) -> Self:
        """From those of the `given` values that are this group's."""
        return cls(**{name: given[name] for name in cls.options() if name in given})

    def values(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.options()}

    @property
    def chosen(self) -> list[str]:
        """The options that are not at their defaults."""
        return [n for n, option in self.options().items() if getattr(self, n) != option.default]

    def changed(self, values: Mapping[str, object]) -> Self:
        """With those of the `values` that are this group's."""
        own = {name: value for name, value in values.items() if name in vars(self)}
        return type(self)(**vars(self) | own) if own else self


def declared(
    default: Default,
    help: str,
    metavar: str,
    allowed: str,
    keyword: str,
    convert: Callable[[object], object],
) -> Default:
    option = Option(default, help, metavar, allowed, keyword, convert)
    return field(default=default, metadata={"option": option})


def _as_float(value: object) -> float:
    if isinstance(value, bool):
        raise ValueError
    return float(value)  # type: ignore[arg-type]  # A TypeError refuses the value.


def number(
    default: Default, help: str, allowed: str, within: Callable[[float], bool], auto: bool = False
) -> Default:
    def convert(value: object) -> object:
        if auto and value == "auto":
            return value
        if not (math.isfinite(converted := _as_float(value)) and within(converted)):
            raise ValueError
        return converted

    if auto:
        keyword = 'float | Literal["auto"]'
        return declared(default, help, "X|auto", f"{allowed}, or auto", keyword, convert)
    return declared(default, help, "X", allowed, "float", convert)


def positive(default: Default, help: str, most: float = 1e12, auto: bool = False) -> Default:
    return number(default, help, f"above 0 and at most {most:g}", lambda v: 0 < v <= most, auto)


def bps(help: str, default: float = 0.0) -> float:
    return number(default, help, "at least 0 and below 10,000", lambda value: 0 <= value < 10_000)


def count(default: Default, help: str, least: int, most: int = 10**7) -> Default:
    def convert(value: object) -> int:
        converted = _as_float(value)
        if not (least <= converted <= most and converted.is_integer()):
            raise ValueError
        return int(converted)

    return declared(default, help, "N", f"a whole number from {least} to {most:,}", "int", convert)


def choice(default: Default, help: str, *choices: str) -> Default:
    def convert(value: object) -> str:
        return choices[choices.index(value)]

    quoted = ", ".join(map(repr, choices))
    help = f"{help} One of: {' | '.join(choices)}"
    return declared(default, help, "NAME", f"one of {quoted}", f"Literal[{quoted}]", convert)


def switch(help: str) -> bool:
    def convert(value: object) -> bool:
        return ["false", "true", "0", "1"].index(str(value).lower()) % 2 == 1

    return declared(False, help, "", "true or false", "bool", convert)


def text(metavar: str, help: str, keyword: str = "str") -> str | None:
    return declared(None, help, metavar, "text", keyword, str)
