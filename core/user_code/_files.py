"""Load classes from a user's file, and point at the user's line when they fail."""

import ast
import hashlib
import inspect
import linecache
import os
import sys
import tokenize
import traceback
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from kalmanbt._errors import InputError, KalmanbtError, listing

_USER_FILES: set[str] = set()


class NoSuchClass(InputError):
    """The file has no class of the kind that was looked for."""


@contextmanager
def blaming_user(running: object = None) -> Iterator[None]:
    """Turn an error that passed through a user's file into a message with that line.

    If what is `running` came from a file, other errors name the file: Backtrader works out a
    strategy's indicators long after the line that made them.
    """
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in _USER_FILES]
        if isinstance(error, SyntaxError) and error.filename in _USER_FILES:
            path, line, code, reason = error.filename, error.lineno, error.text, error.msg
        elif frames:
            last = frames[-1]
            path, line, code, reason = last.filename, last.lineno, last.line, str(error)
        elif isinstance(running, ClassInFile) and not isinstance(error, KalmanbtError):
            where = f"{Path(running.path).name}, while running {running.name}"
            raise InputError(f"{where}: {type(error).__name__}: {error}") from error
        else:
            raise
        where = f"{Path(path or '').name}, line {line}"
        message = f"{where}: {type(error).__name__}: {reason}\n    {(code or '').strip()}"
        raise InputError(message) from error


@lru_cache(64)
def _module_name(path: str, source: str) -> str:
    return "kalmanbt_user_" + hashlib.sha256((path + source).encode()).hexdigest()[:12]


def _module(path: str, source: str) -> types.ModuleType:
    name = _module_name(path, source)
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)  # Backtrader looks modules up here.
        module.__file__ = path
        _USER_FILES.add(path)
        linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
        if (folder := str(Path(path).parent)) not in sys.path:
            sys.path.append(folder)  # For the file's own imports; last, so it shadows nothing.
        try:
            with blaming_user():
                exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


@dataclass(frozen=True)
class ClassInFile:
    """A class by its file's text, so that a worker can load it without the file."""

    path: str
    text: str
    name: str

    def load(self) -> type:
        found: type = getattr(_module(self.path, self.text), self.name)
        return found


def is_file_spec(spec: object) -> bool:
    return isinstance(spec, os.PathLike) or (isinstance(spec, str) and ".py" in spec)


def find_class(spec: object, fits: Callable[[type], bool], what: str) -> ClassInFile:
    """From FILE.py or FILE.py:Class."""
    file, marker, name = str(spec).rpartition(".py:")
    path, name = (Path(file + ".py"), name) if marker else (Path(str(spec)), "")
    try:
        with tokenize.open(path.expanduser()) as opened:
            source = opened.read()
    except (OSError, SyntaxError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or "it is not Python text"
        raise InputError(f"{path}: cannot be read ({reason}).") from None
    full = str(path.expanduser().resolve())
    module = _module(full, source)
    found = {n: c for n, c in vars(module).items() if inspect.isclass(c) and fits(c)}
    own = {n: c for n, c in found.items() if c.__module__ == module.__name__} or found
    # A base class that the file's other classes extend is not the one meant.
    leaves = [
        n for n, c in own.items() if not any(c in other.__mro__[1:] for other in own.values())
    ]
    if name and name not in found:
        raise NoSuchClass(f"{path} has no {what} called {name}. It has: {listing(own) or 'none'}.")
    if not name and not leaves:
        raise NoSuchClass(f"{path} defines no {what}.")
    if not name and len(leaves) > 1:
        raise InputError(f"{path} has several: {listing(leaves)}. Choose one: {path}:{leaves[0]}")
    return ClassInFile(full, source, name or leaves[0])


def literal(text: str) -> object:
    """A number, True, False or None where the text spells one; otherwise the text."""
    try:
        return ast.literal_eval(
            text.capitalize() if text.lower() in ("true", "false", "none") else text
        )
    except (ValueError, SyntaxError):
        return text
