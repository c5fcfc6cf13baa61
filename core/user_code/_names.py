"""Find which names a user's code uses, to tell its own names from those meant for kalmanbt.

When a new release gives a name a meaning, older code that used the name for its own purpose must
keep working. The name alone cannot say which is meant, so these functions inspect the code.
"""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType


def _names_in_code(code: CodeType) -> Iterator[str]:
    """Yield the attributes and globals that some code, or any code nested in it, refers to."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in_code(constant)


def is_user_defined(item: object) -> bool:
    """Whether a class or function is the user's: not kalmanbt's, Backtrader's or built in."""
    package = str(getattr(item, "__module__", "builtins")).partition(".")[0]
    return package not in ("kalmanbt", "backtrader", "builtins")


def _reached_from(function: FunctionType) -> list[object]:
    """Return a function's code, its closure's values, and the globals that it uses.

    Globals that belong to another module, such as imported functions, are left out.
    """
    module = function.__module__
    used_globals = (function.__globals__.get(name) for name in _names_in_code(function.__code__))
    reached = [value for value in used_globals if getattr(value, "__module__", module) == module]
    reached.append(function.__code__)
    with suppress(ValueError):  # A variable that is not yet set.
        reached += [cell.cell_contents for cell in function.__closure__ or ()]
    return reached


def names_used_by(items: Iterable[object]) -> set[str]:
    """Collect the names and strings in some functions and classes, and in the helpers they use."""
    names, strings = _names_and_strings(items)
    return names | strings


def attributes_used(items: Iterable[object]) -> set[str]:
    """Collect the attributes and globals that some code and its helpers use, but no strings."""
    names, _ = _names_and_strings(items)
    return names


def _names_and_strings(items: Iterable[object]) -> tuple[set[str], set[str]]:
    """Walk through some code and the helpers it uses, and return its names and its strings."""
    names: set[str] = set()
    strings: set[str] = set()
    seen: set[int] = set()
    waiting = list(items)
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))

        if isinstance(item, str):
            strings.add(item)
        elif isinstance(item, property):
            waiting.append(item.fget)
        elif isinstance(item, staticmethod | classmethod):
            waiting.append(item.__func__)
        elif inspect.isclass(item) and is_user_defined(item):
            waiting += [value for name, value in vars(item).items() if name != "params"]
        elif isinstance(item, CodeType):
            names.update(item.co_names)
            waiting += item.co_consts
        elif isinstance(item, FunctionType):
            waiting += _reached_from(item)
    return names, strings
