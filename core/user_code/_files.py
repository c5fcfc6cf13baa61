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

from kalmanbt import InputError, KalmanbtError, join_names
from kalmanbt.storage import expand_path

# The paths of all the users' files that have been loaded.
_USER_FILES: set[str] = set()
_PROJECT_MARKERS = (".git", "pyproject.toml", "setup.py", "requirements.txt")


class NoSuchClass(InputError):
    """A user's file has no class of the kind that was looked for."""


@contextmanager
def locate_user_errors(running: object = None) -> Iterator[None]:
    """Turn an error that passed through a user's file into an InputError that quotes that line.

    If `running` is a class from a user's file, an outside error with no such line names that file
    instead. Backtrader computes a strategy's indicators long after the line that made them has run.
    """
    try:
        yield
    except (Exception, SystemExit) as error:
        stack = traceback.extract_tb(error.__traceback__)
        frames = [frame for frame in stack if frame.filename in _USER_FILES]
        if isinstance(error, SyntaxError) and error.filename in _USER_FILES:
            where = f"{Path(error.filename).name}, line {error.lineno}"
            code = error.text
            reason = error.msg
        elif frames:
            where = f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}"
            code = frames[-1].line
            reason = str(error)
        elif isinstance(running, ClassInFile) and not isinstance(error, KalmanbtError):
            where = f"{Path(running.path).name}, while running {running.name}"
            raise InputError(f"{where}: {type(error).__name__}: {error}") from error
        else:
            raise

        prefix = "" if isinstance(error, InputError) and frames else f"{type(error).__name__}: "
        message = f"{where}: {prefix}{reason}\n    {(code or '').strip()}"
        raise InputError(message) from error


def _make_importable(path: Path) -> str:
    """Let a file import from its folder and its project's root. Return its package, if any."""
    folders = list(path.parents)
    non_packages = (folder for folder in folders if not (folder / "__init__.py").exists())
    above_package = next(non_packages, folders[-1])
    projects = (
        folder
        for folder in folders
        if any((folder / marker).exists() for marker in _PROJECT_MARKERS)
    )
    project = next(projects, above_package)
    roots = [root for root in (above_package, Path.cwd(), project) if root in folders[1:]]

    for folder in map(str, [path.parent, *roots, Path.cwd()]):
        if folder not in sys.path:
            sys.path.append(folder)  # Last, so that it shadows nothing.
    return ".".join(path.parent.relative_to(roots[0]).parts) if roots else ""


def _calls_on_import(nodes: Iterable[ast.AST]) -> Iterator[ast.Call]:
    """Yield the calls outside any function, class or `if __name__` test, which an import runs."""
    for node in nodes:
        is_guard = isinstance(node, ast.If) and "__name__" in ast.unparse(node.test)
        if not (is_guard or isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Lambda)):
            if isinstance(node, ast.Call):
                yield node
            yield from _calls_on_import(ast.iter_child_nodes(node))


def main_guard_advice(path: str, source: str) -> str:
    """Advise a `__main__` guard if a script runs its own backtest on import, or else return "".

    The script may make its Cerebro directly, or by calling one of its own functions.
    """
    try:
        body = ast.parse(source).body
    except SyntaxError:
        return ""

    makes_cerebro = {"Cerebro"}
    for node in body:
        if isinstance(node, ast.FunctionDef) and "Cerebro(" in ast.unparse(node):
            makes_cerebro.add(node.name)

    for call in _calls_on_import(body):
        called_name = ast.unparse(call.func).rpartition(".")[2]
        if called_name in makes_cerebro:
            return (
                f"{Path(path).name} starts its own Cerebro on line {call.lineno}, whenever it is "
                'imported. Put that part under `if __name__ == "__main__":`, and move any sizers '
                "or broker settings into a function `setup(cerebro)`."
            )
    return ""


@lru_cache(64)
def _module_name(path: str, source: str) -> str:
    """Name a user's module by a hash of its path and text, so that an edit makes a new one."""
    return "kalmanbt_user_" + hashlib.sha256((path + source).encode()).hexdigest()[:12]


def _load_module(path: str, source: str) -> types.ModuleType:
    """Run a user's source as a module, or return the module if it has been run before."""
    name = _module_name(path, source)
    if name not in sys.modules:
        module = types.ModuleType(name)
        sys.modules[name] = module  # Backtrader looks modules up here.
        module.__file__ = path
        _USER_FILES.add(path)
        linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
        module.__package__ = _make_importable(Path(path))

        try:
            with locate_user_errors():
                exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
        except BaseException as error:
            del sys.modules[name]
            advice = main_guard_advice(path, source) if isinstance(error, InputError) else ""
            if advice:
                raise InputError(f"{error}\n{advice}") from error
            raise
    return sys.modules[name]


@dataclass(frozen=True)
class ClassInFile:
    """A class's name, with its file's path and text, so that a worker can load it with no file."""

    path: str
    text: str
    name: str

    @property
    def module(self) -> types.ModuleType:
        """The module made from the file's text, which is run the first time that it is needed."""
        return _load_module(self.path, self.text)

    def load(self) -> type:
        """Return the class, and run its file's text if this process has not yet done so."""
        found: type = getattr(self.module, self.name)
        return found


def is_file_spec(spec: object) -> bool:
    """Whether `spec` names a Python file: it is a path object, or a string that contains ".py"."""
    return isinstance(spec, os.PathLike) or (isinstance(spec, str) and ".py" in spec)


def _read_source(path: Path) -> str:
    """Read a Python file in the encoding that it declares, or raise an InputError."""
    try:
        with tokenize.open(expand_path(path)) as opened:
            return opened.read()
    except (OSError, SyntaxError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or "it is not Python text"
        raise InputError(f"{path}: cannot be read ({reason}).") from None


def find_class(spec: object, fits: Callable[[type], bool], what: str) -> ClassInFile:
    """Find the class that FILE.py:Class names, or the only one in FILE.py that `fits`.

    The file is run to find it. `what` describes the kind of class, for messages.
    """
    file, separator, name = str(spec).rpartition(".py:")
    if separator:
        path = Path(file + ".py")
    else:
        path = Path(str(spec))
        name = ""

    source = _read_source(path)
    full_path = str(expand_path(path).resolve())
    module = _load_module(full_path, source)

    fitting = {
        key: item for key, item in vars(module).items() if inspect.isclass(item) and fits(item)
    }
    defined_here = {key: cls for key, cls in fitting.items() if cls.__module__ == module.__name__}
    candidates = defined_here or fitting
    # A base class that the file's other classes extend is not the one meant.
    bases = [base for cls in candidates.values() for base in cls.__mro__[1:]]
    leaves = [key for key, cls in candidates.items() if cls not in bases]

    if name and name not in fitting:
        available = join_names(candidates) or "none"
        raise NoSuchClass(f"{path} has no {what} called {name}. It has: {available}.")
    if not name and not leaves:
        raise NoSuchClass(f"{path} defines no {what}.")
    if not name and len(leaves) > 1:
        raise InputError(
            f"{path} has several: {join_names(leaves)}. Choose one: {path}:{leaves[0]}"
        )
    return ClassInFile(full_path, source, name or leaves[0])


def parse_literal(text: str) -> object:
    """Parse a text as a Python literal, such as a number, or else return the text as it is.

    True, False and None may be written in any case.
    """
    is_keyword = text.lower() in ("true", "false", "none")
    try:
        return ast.literal_eval(text.capitalize() if is_keyword else text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text
