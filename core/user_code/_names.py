"""Tell a user's own names from those that they wrote for us.

A release that gives a name a meaning must not take it from code that already had it. The name
alone cannot say which it is, so these look at what the code does with it.
"""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType


def code_names(code: CodeType) -> Iterator[str]:
    """The attributes and globals that some code refers to."""
    yield from code.co_names
    for constant in code.co_consts:
        yield from code_names(constant) if isinstance(constant, CodeType) else ()


def is_users(item: object) -> bool:
    package = str(getattr(item, "__module__", "builtins")).partition(".")[0]
    return package not in ("kalmanbt", "backtrader", "builtins")


def mentioned(items: Iterable[object]) -> set[str]:
    """The names and texts in these functions and classes, and in the helpers beside them."""
    names, texts = _names_and_texts(items)
    return names | texts


def attributes_used(items: Iterable[object]) -> set[str]:
    """Return the attributes and globals that some code refers to, as `mentioned` without texts."""
    return _names_and_texts(items)[0]


def _names_and_texts(items: Iterable[object]) -> tuple[set[str], set[str]]:
    found, texts, seen, waiting = set[str](), set[str](), set[int](), list(items)
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, str):
            texts.add(item)
        elif isinstance(item, property | staticmethod | classmethod):
            waiting.append(item.fget if isinstance(item, property) else item.__func__)
        elif inspect.isclass(item) and is_users(item):
            waiting += [value for name, value in vars(item).items() if name != "params"]
        elif isinstance(item, CodeType):
            found.update(item.co_names)
            waiting += item.co_consts
        elif isinstance(item, FunctionType):
            outer = (item.__globals__.get(name) for name in code_names(item.__code__))
            waiting += [
                v for v in outer if getattr(v, "__module__", item.__module__) == item.__module__
            ]
            waiting.append(item.__code__)
            with suppress(ValueError):  # A variable that is not yet set.
                waiting += [cell.cell_contents for cell in item.__closure__ or ()]
    return found, texts
