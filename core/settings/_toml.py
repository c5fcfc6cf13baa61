"""settings.toml: the arguments of one command, from which it can be run again."""

import json
import math
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from numbers import Integral, Real
from pathlib import Path

from kalmanbt import InputError

FORMAT, NAME = 1, "settings.toml"
_FILES = ("data", "members", "groups", "cash_rate", "benchmark", "holdings")
# These hold names or files, which may be joined by commas.
_JOINED = ("methods", "method", "filter", "trade")
_MAY_NAME_FILES = (*_FILES, *_JOINED, "symbols", "strategy", "rule")
_WORD = re.compile(r"sample|[A-Z]{1,5}")


def _each_file(name: str, value: object, change: Callable[[str], str]) -> object:
    """`change` gets each text that could be a file's path."""
    if isinstance(value, list | tuple):
        return [_each_file(name, item, change) for item in value]
    if name not in _MAY_NAME_FILES or not isinstance(value, str | os.PathLike):
        return value
    texts = []
    for text in (
        str(value).split(",") if name in _JOINED and isinstance(value, str) else [str(value)]
    ):
        path, mark, kind = text.rpartition(".py:")
        is_code = name not in (*_FILES, "symbols", "trade")
        is_name = not (mark or text.endswith(".py")) if is_code else text == "sample"
        if is_name or (name in ("symbols", "trade", "benchmark") and _WORD.fullmatch(text)):
            texts.append(text)
        else:
            texts.append(f"{change(path + '.py')}:{kind}" if mark else change(text))
    return ",".join(texts)


def _spelled(value: object, abridged: bool = False) -> str:
    """Raises TypeError for what TOML cannot hold. `abridged` skips arrays of plain numbers."""
    if type(value) is float:  # First, for grids of a million.
        return repr(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return "nan" if math.isnan(value) else repr(float(value))
    if isinstance(value, str | os.PathLike | date):
        text = str(value).encode(errors="replace").decode()
        return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, Mapping):
        pairs = (f"{_spelled(str(k))} = {_spelled(v, abridged)}" for k, v in value.items())
        return f"{{{', '.join(pairs)}}}"
    if value is None:  # TOML has no null.
        return "{}"
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        is_plain = getattr(value, "dtype").kind in "iuf"  # noqa: B009
        return "" if abridged and is_plain else _spelled(value.tolist())
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(_spelled, value))}]"
    raise TypeError


def _with_nulls(value: object) -> object:
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()} or None
    if isinstance(value, list):
        return list(map(_with_nulls, value))
    return str(value) if isinstance(value, date) else value


@dataclass(frozen=True)
class Arguments:
    """`values` are the runner's keywords, with `symbols` and `strategy` for its other arguments.

    Paths count from the folder `base`. `unsaved` names arguments that were Python objects.
    """

    command: str | None
    values: Mapping[str, object]
    base: Path
    unsaved: tuple[str, ...] = ()

    @classmethod
    def of(cls, command: str, values: Mapping[str, object]) -> "Arguments":
        """As given in the working directory."""
        unsaved = []
        for name, value in values.items():
            try:
                _spelled(value, abridged=True)
            except TypeError:
                unsaved.append(name)
        kept = {name: value for name, value in values.items() if name not in unsaved}
        return cls(command, kept, Path.cwd(), tuple(unsaved))

    def values_from(self, folder: Path) -> dict[str, object]:
        """With paths as seen from a folder. A relative one stays so, so a project can be moved."""

        def rebased(text: str) -> str:
            path = self.base / text
            if not text or os.path.isabs(text) or not os.path.exists(path):
                return text
            if path.resolve().drive != folder.resolve().drive:
                return str(path.resolve())
            return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()

        return {name: _each_file(name, value, rebased) for name, value in self.values.items()}

    def toml(self, folder: Path) -> bytes:
        """For a file in `folder`."""
        values = self.values_from(folder)
        lines = [f"{name} = {_spelled(value)}" for name, value in values.items()]
        if self.unsaved:
            lines.append(f"unsaved = {_spelled(self.unsaved)}  # Python objects: give them again.")
        head = [
            f"# To run this again: kalmanbt {self.command} --config {NAME}",
            "# Paths count from this folder. Flags override what is here.",
            f"format = {FORMAT}",
            f"command = {_spelled(self.command)}",
        ]
        return "\n".join([*head, *lines, ""]).encode()

    @classmethod
    def read(cls, file: str | os.PathLike[str]) -> "Arguments":
        """From a settings file, or from the result folder that holds one."""
        path = Path(file).expanduser()
        path = path / NAME if path.is_dir() else path
        try:
            stored = tomllib.loads(path.read_text("utf-8-sig"))
        except OSError as error:
            raise InputError(f"--config {path} cannot be read ({error.strerror}).") from None
        except ValueError as error:
            raise InputError(f"--config {path} is not valid TOML: {error}") from None
        values = {key.replace("-", "_"): _with_nulls(value) for key, value in stored.items()}
        if (version := values.pop("format", FORMAT)) != FORMAT:
            raise InputError(f"{path} is in settings format {version}. Upgrade kalmanbt to use it.")
        command, unsaved = values.pop("command", None), values.pop("unsaved", None)
        names = tuple(map(str, unsaved)) if isinstance(unsaved, list) else ()
        return cls(None if command is None else str(command), values, path.resolve().parent, names)
