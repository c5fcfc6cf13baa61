"""An entry in the table of filters, and how the entries' options become the commands' options."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar, get_args

from kalmanbt.settings._option import Option, as_field, option_in

GroupClass = TypeVar("GroupClass", bound=type)
StyleName = Literal["spread", "error", "reversion", "gap", "drift"]


@dataclass(frozen=True)
class MethodEntry:
    """A built-in filter: where its code is, which options it reads, and how it is traded.

    Attributes:
        name: What `--methods` or `--filter` calls it.
        start: A function in `filters/`, as "file.function". That takes the training bars, and the
            options as keywords, and returns a `Stream`.
        colour: Its colour in charts.
        options: Each option that it reads. The value is a declaration, such as `count(40, ...)`,
            or just this filter's default for an option that another entry declares.
        lanes: The options that may come as arrays, so that a sweep runs many values side by side.
            The stream must then be a `CompiledStream`, or a bank with a `run_each`.
        style: What is traded: the z-score of a `spread`, the prediction `error`, a price's `gap` to
            its trend, or the filter's own score, of `reversion` for a hedge or `drift` for a trend.
        trains: Whether it is fitted on the --train bars.
        first_bars: How many bars it always needs before it can trade.
    """

    name: str
    start: str
    colour: str
    options: Mapping[str, object] = field(default_factory=dict)
    lanes: tuple[str, ...] = ()
    style: StyleName = "spread"
    trains: bool = True
    first_bars: int = 0

    def __post_init__(self) -> None:
        if self.style not in get_args(StyleName):
            raise ValueError(f"The style of {self.name} must be one of {get_args(StyleName)}.")
        if unknown := [name for name in self.lanes if name not in self.options]:
            raise ValueError(f"{self.name} has {unknown[0]!r} in its lanes, but not its options.")
        if unset := [name for name, value in self.options.items() if value is None]:
            raise ValueError(f"{self.name} needs a default for its option {unset[0]!r}.")

    @property
    def defaults(self) -> dict[str, object]:
        """The value of each of its options, unless the user gives another."""
        defaults = {}
        for name, value in self.options.items():
            option = option_in(value)
            defaults[name] = option.default if option else value
        return defaults


def declared_options(table: Sequence[MethodEntry]) -> dict[str, Option]:
    """Return the commands' option for each name that the filters read, or refuse a faulty table."""
    names = [entry.name for entry in table]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two filters are called {repeated[0]}.")

    readers: dict[str, list[MethodEntry]] = {}
    for entry in table:
        for name in entry.options:
            readers.setdefault(name, []).append(entry)
    return {name: _shared_option(name, entries) for name, entries in readers.items()}


def _shared_option(name: str, readers: Sequence[MethodEntry]) -> Option:
    """Return the one `Option` called `name`, for all the filters (`readers`) that take it.

    Where their defaults differ, the option has none, so that each filter keeps its own.
    """
    filters = " and ".join(entry.name for entry in readers)
    declarations = set(filter(None, (option_in(entry.options[name]) for entry in readers)))
    if not declarations:
        raise ValueError(
            f"No filter declares the option {name!r} of {filters}. In place of a bare default, "
            'give its help and limits too, as in positive(0.5, "What it does.").'
        )
    if len(declarations) > 1:
        raise ValueError(
            f"The option {name!r} is declared twice, among {filters}. Declare it in one entry, and "
            "give only its default in the others."
        )

    [option] = declarations
    defaults = {entry.name: option.checked(name, entry.defaults[name]) for entry in readers}
    if set(defaults.values()) == {option.default}:
        return option
    if not option.metavar:
        raise ValueError(f"The switch {name!r} must be off by default: no flag turns it off.")
    listed = "; ".join(f"{method} {default}" for method, default in defaults.items())
    return replace(option, default=None, help=f"{option.help} Default: {listed}.")


def _names_in_order(entries: Iterable[MethodEntry]) -> list[str]:
    """Return the names of the entries' options, in an order that agrees with each entry's own."""
    names: list[str] = []
    for entry in entries:
        place = len(names)
        for name in reversed(list(entry.options)):
            if name not in names:
                names.insert(place, name)
            place = names.index(name)
    return names


def with_options_of(
    entries: Iterable[MethodEntry], options: Mapping[str, Option]
) -> Callable[[GroupClass], GroupClass]:
    """Return a decorator that gives a settings `Group` a field for each option of these filters."""

    def add_fields(group: GroupClass) -> GroupClass:
        for name in _names_in_order(entries):
            if not hasattr(group, name):
                group.__annotations__[name] = object
                setattr(group, name, as_field(options[name]))
            elif option_in(getattr(group, name)) is not options[name]:
                raise ValueError(
                    f"{group.__name__} has its own {name!r}. A filter can share that as it is, but "
                    "needs another name for an option with another meaning or default."
                )
        return group

    return add_fields
