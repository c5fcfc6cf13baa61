"""How an option is declared and checked.

`number`, `count`, `choice` and the like each return a dataclass field that carries an `Option`.
They are typed as their default, as `dataclasses.field` is.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields
from functools import cache
from typing import Self, TypeVar, cast

from kalmanbt import InputError

Default = TypeVar("Default")


def flag(name: str) -> str:
    """Return an option's name as it is typed on the command line, such as --cost-bps."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Option:
    """One setting that a user can give: its default, its help, and the values that it takes.

    Attributes:
        metavar: What stands for its value in `--help`. A switch has none.
        allowed: The values that it takes, in words, for the error message.
        keyword: The type with which a runner's keyword is annotated.
        convert: Turns text or a Python value into the setting, or raises ValueError.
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
        """Return the group's options by name. Its other fields are not for users to set."""
        return {f.name: f.metadata["option"] for f in fields(cls) if "option" in f.metadata}

    @classmethod
    def of(cls, given: Mapping[str, object]) -> Self:
        """Build these settings from the options that a user gave, ignoring other groups'."""
        return cls(**{name: given[name] for name in cls.options() if name in given})

    def values(self) -> dict[str, object]:
        """Return the value of each option, by name."""
        return {name: getattr(self, name) for name in self.options()}

    @property
    def chosen(self) -> list[str]:
        """The options that are not at their defaults."""
        return [n for n, option in self.options().items() if getattr(self, n) != option.default]

    def changed(self, values: Mapping[str, object]) -> Self:
        """Return a copy with those of the `values` that are fields of this group."""
        changes = {name: value for name, value in values.items() if name in vars(self)}
        return type(self)(**vars(self) | changes) if changes else self


def as_field(option: Option) -> object:
    """Return the dataclass field that declares an option in a `Group`."""
    return field(default=option.default, metadata={"option": option})


def option_in(value: object) -> Option | None:
    """Return the option that a field declares, or None for any other value."""
    return value.metadata.get("option") if isinstance(value, Field) else None


def declare(
    default: Default,
    help: str,
    metavar: str,
    allowed: str,
    keyword: str,
    convert: Callable[[object], object],
) -> Default:
    """Declare an option with a `convert` of its own. The arguments are the fields of `Option`."""
    return cast(Default, as_field(Option(default, help, metavar, allowed, keyword, convert)))


def _as_float(value: object) -> float:
    """Convert a number or its text, but refuse True and False."""
    if isinstance(value, bool):
        raise ValueError
    return float(value)  # type: ignore[arg-type]  # A TypeError refuses the value.


def number(
    default: Default, help: str, allowed: str, within: Callable[[float], bool], auto: bool = False
) -> Default:
    """Declare a finite number for which `within` is true. With `auto`, that word is allowed too."""

    def convert(value: object) -> object:
        if auto and value == "auto":
            return value
        converted = _as_float(value)
        if not (math.isfinite(converted) and within(converted)):
            raise ValueError
        return converted

    if auto:
        keyword = 'float | Literal["auto"]'
        return declare(default, help, "X|auto", f"{allowed}, or auto", keyword, convert)
    return declare(default, help, "X", allowed, "float", convert)


def positive(default: Default, help: str, most: float = 1e12, auto: bool = False) -> Default:
    """Declare a number above zero."""
    return number(default, help, f"above 0 and at most {most:g}", lambda v: 0 < v <= most, auto)


def bps(help: str, default: float = 0.0) -> float:
    """Declare a number of basis points, below 100%."""
    return number(default, help, "at least 0 and below 10,000", lambda value: 0 <= value < 10_000)


def count(default: Default, help: str, least: int, most: int = 10**7) -> Default:
    """Declare a whole number from `least` to `most`."""

    def convert(value: object) -> int:
        converted = _as_float(value)
        if not (least <= converted <= most and converted.is_integer()):
            raise ValueError
        return int(converted)

    return declare(default, help, "N", f"a whole number from {least} to {most:,}", "int", convert)


def choice(default: Default, help: str, *choices: str) -> Default:
    """Declare an option that is one of a few words."""

    def convert(value: object) -> str:
        return choices[choices.index(value)]

    quoted = ", ".join(map(repr, choices))
    help = f"{help} One of: {' | '.join(choices)}"
    return declare(default, help, "NAME", f"one of {quoted}", f"Literal[{quoted}]", convert)


def switch(help: str) -> bool:
    """Declare an option that is off unless it is given."""

    def convert(value: object) -> bool:
        word = str(value).lower()
        if word not in ("true", "1", "false", "0"):
            raise ValueError
        return word in ("true", "1")

    return declare(False, help, "", "true or false", "bool", convert)


def text(metavar: str, help: str, keyword: str = "str") -> str | None:
    """Declare an option that is any text, and has no default."""
    return declare(None, help, metavar, "text", keyword, str)
