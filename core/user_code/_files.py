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
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from kalmanbt import InputError, KalmanbtError, listing
from kalmanbt.storage import expanded

_USER_FILES: set[str] = set()
_PROJECT_MARKERS = (".git", "pyproject.toml", "setup.py", "requirements.txt")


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
        kind = "" if isinstance(error, InputError) and frames else f"{type(error).__name__}: "
        message = f"{where}: {kind}{reason}\n    {(code or '').strip()}"
        raise InputError(message) from error


def _make_importable(path: Path) -> str:
    """Let the file import from its folder and its project's root. Return its package, if any."""
    folders = list(path.parents)
    top = next((f for f in folders if not (f / "__init__.py").exists()), folders[-1])
    marked = (f for f in folders if any((f / marker).exists() for marker in _PROJECT_MARKERS))
    roots = [root for root in (top, Path.cwd(), next(marked, top)) if root in folders[1:]]
    for folder in map(str, [path.parent, *roots, Path.cwd()]):
        if folder not in sys.path:
            sys.path.append(folder)  # Last, so that it shadows nothing.
    return ".".join(path.parent.relative_to(roots[0]).parts) if roots else ""


def _unguarded(nodes: Iterable[ast.AST]) -> Iterator[ast.Call]:
    """The calls that run when the file is imported."""
    for node in nodes:
        is_guard = isinstance(node, ast.If) and "__name__" in ast.unparse(node.test)
        if not (is_guard or isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Lambda)):
            yield from [node] if isinstance(node, ast.Call) else ()
            yield from _unguarded(ast.iter_child_nodes(node))


def guard_advice(path: str, source: str) -> str:
    """For a script that runs its own backtest, directly or by a function, when it is imported."""
    try:
        body = ast.parse(source).body
    except SyntaxError:
        return ""
    runners = {
        n.name for n in body if isinstance(n, ast.FunctionDef) and "Cerebro(" in ast.unparse(n)
    }
    for call in _unguarded(body):
        if ast.unparse(call.func).rpartition(".")[2] in {"Cerebro", *runners}:
            return (
                f"{Path(path).name} starts its own Cerebro on line {call.lineno}, whenever it is "
                'imported. Put that part under `if __name__ == "__main__":`, and move any sizers '
                "or broker settings into a function `setup(cerebro)`."
            )
    return ""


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
        module.__package__ = _make_importable(Path(path))
        try:
            with blaming_user():
                exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
        except BaseException as error:
            del sys.modules[name]
            if isinstance(error, InputError) and (advice := guard_advice(path, source)):
                raise InputError(f"{error}\n{advice}") from error
            raise
    return sys.modules[name]


@dataclass(frozen=True)
class ClassInFile:
    """A class by its file's text, so that a worker can load it without the file."""

    path: str
    text: str
    name: str

    @property
    def module(self) -> types.ModuleType:
        return _module(self.path, self.text)

    def load(self) -> type:
        found: type = getattr(self.module, self.name)
        return found


def is_file_spec(spec: object) -> bool:
    return isinstance(spec, os.PathLike) or (isinstance(spec, str) and ".py" in spec)


def find_class(spec: object, fits: Callable[[type], bool], what: str) -> ClassInFile:
    """From FILE.py or FILE.py:Class."""
    file, marker, name = str(spec).rpartition(".py:")
    path, name = (Path(file + ".py"), name) if marker else (Path(str(spec)), "")
    try:
        with tokenize.open(expanded(path)) as opened:
            source = opened.read()
    except (OSError, SyntaxError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or "it is not Python text"
        raise InputError(f"{path}: cannot be read ({reason}).") from None
    full = str(expanded(path).resolve())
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
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text
