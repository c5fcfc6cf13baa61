"""settings.toml: the arguments of one command, from which it can be run again."""

import codecs
import json
import math
import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from numbers import Integral, Real
from pathlib import Path

from kalmanbt import InputError
from kalmanbt.settings._paths import SAMPLE, SYMBOLS, map_paths, stands_for_prices
from kalmanbt.storage import expand_path, file_hash

FORMAT = 1
SETTINGS_FILE = "settings.toml"
# Arguments that are not options have no check of their own. Some hold names, and some tables.
_NAMES = ("symbols", "data", "methods", "method", "filter", "strategy", "trade", "out")
_TABLES = {"params": (dict,), "grid": (dict, str, list), "holdings": (dict, str)}
# How deeply lists of names may nest, where that is not 1.
_LIST_DEPTHS = {"trade": 2, "symbols": 2, "out": 0, "strategy": 0}
# Prices have a hash of their own, of the dates that were used.
_UNHASHED = ("data", "holdings", *SYMBOLS)


def _to_toml(value: object, abridged: bool = False) -> str:
    """Return a value as TOML text, or raise TypeError if TOML cannot hold it.

    `abridged` skips arrays of plain numbers, for callers that only ask whether it can.
    """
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
        pairs = (f"{_to_toml(str(k))} = {_to_toml(v, abridged)}" for k, v in value.items())
        return f"{{{', '.join(pairs)}}}"
    if value is None:  # TOML has no null.
        return "{}"
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        is_plain = getattr(value, "dtype").kind in "iuf"  # noqa: B009
        return "" if abridged and is_plain else _to_toml(value.tolist())
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(_to_toml, value))}]"
    raise TypeError


def _with_nulls(value: object) -> object:
    """Turn the empty tables that stand for None back into None, and dates into text."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()} or None
    if isinstance(value, list):
        return list(map(_with_nulls, value))
    return str(value) if isinstance(value, date) else value


def _as_names(name: str, value: object, depth: int) -> object:
    """Return a name, or lists of names, as text. A symbol such as 7203 may lack its quotes."""
    if isinstance(value, list) and depth:
        return [_as_names(name, item, depth - 1) for item in value]
    if type(value) not in (str, int):
        raise InputError(f"{name} must be text in quotes, or a list of such; got {value!r}.")
    return str(value)


def _check_shape(name: str, value: object) -> object:
    """Check that a value in settings.toml has the type that its key needs, and return it."""
    if value is None or name not in (*_NAMES, *_TABLES):
        return value
    if name in _NAMES:
        return _as_names(name, value, _LIST_DEPTHS.get(name, 1))
    is_texts = not isinstance(value, list) or all(isinstance(item, str) for item in value)
    if not (isinstance(value, _TABLES[name]) and is_texts):
        raise InputError(f"{name} must be a table, as in {name} = {{name = value}}; got {value!r}.")
    return value


def _parse_toml(content: bytes) -> dict[str, object]:
    """Parse a TOML file in UTF-8, or in the UTF-16 that some Windows editors save."""
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeError:
        raise InputError("it is not in UTF-8. Save it again with that encoding.") from None
    try:
        return tomllib.loads(text)
    except ValueError as error:
        advice = " In double quotes a backslash starts a code: write / or use single quotes."
        raise InputError(
            f"it is not valid TOML: {error}." + (advice if "\\" in text else "")
        ) from None


@dataclass(frozen=True)
class Arguments:
    """The arguments of one command, as settings.toml stores them.

    Attributes:
        values: The runner's keywords, with `symbols` and `strategy` for its other arguments.
        base: The folder from which their paths count.
        unsaved: The names of the arguments that were Python objects, and could not be stored.
        hashes: A hash of each file of code, and of each other small file, by its name.
        file: The file from which they were read, if any.
    """

    command: str | None
    values: Mapping[str, object]
    base: Path
    unsaved: tuple[str, ...] = ()
    hashes: Mapping[str, str] = field(default_factory=dict)
    file: Path | None = None

    @classmethod
    def of(cls, command: str, values: Mapping[str, object]) -> "Arguments":
        """Record the arguments of a command that was run in the working directory."""
        unsaved = []
        for name, value in values.items():
            try:
                _to_toml(value, abridged=True)
            except TypeError:
                unsaved.append(name)
        kept = {name: value for name, value in values.items() if name not in unsaved}
        hashes: dict[str, str] = {}

        def add_hash(text: str) -> str:
            with suppress(OSError):
                hashes[Path(text).name] = file_hash(expand_path(text))
            return text

        for name in sorted(kept.keys() - set(_UNHASHED)):
            map_paths(name, kept[name], add_hash)
        return cls(command, kept, Path.cwd(), tuple(unsaved), hashes)

    def values_from(self, folder: Path) -> dict[str, object]:
        """Return the arguments, with each relative path rewritten to be relative to `folder`.

        Such a path is not made absolute, so that a project can be moved.
        """
        return {
            n: map_paths(n, v, partial(self._rebased, folder, n)) for n, v in self.values.items()
        }

    def _rebased(self, folder: Path, name: str, text: str) -> str:
        """Rewrite a path to be relative to `folder`. An absolute path or a symbol is left as it is.

        A path is rewritten even if its file is gone. Otherwise another file of the same name in
        `folder` might be read in its place.
        """
        has_data = bool(self.values.get("data"))
        if os.path.isabs(text) or text.startswith("~"):
            return text
        if name in SYMBOLS and not stands_for_prices(text, has_data, self.base):
            if self.file and stands_for_prices(text, has_data, folder):
                raise InputError(
                    f"{self.file} names {text}, which is not beside it, and the working directory "
                    "has something else of that name. Run this from another directory."
                )
            # 0.2.0 saved a symbol as a path if the working directory had a folder of its name.
            return Path(text).name if has_data and text.startswith("../") else text
        path = (self.base / text).resolve()
        if path.drive != folder.resolve().drive:
            return str(path)
        near = Path(os.path.relpath(path, folder.resolve())).as_posix()
        return f"./{near}" if re.fullmatch(f"{SAMPLE}|[A-Z]{{1,5}}|~.*", near) else near

    def toml(self, folder: Path) -> bytes:
        """Return the content of a settings.toml that is to be saved in `folder`."""
        values = self.values_from(folder)
        lines = [f"{name} = {_to_toml(value)}" for name, value in values.items()]
        if self.unsaved:
            lines.append(f"unsaved = {_to_toml(self.unsaved)}  # Python objects: give them again.")
        head = [
            f"# To run this again: kalmanbt {self.command} --config {SETTINGS_FILE}",
            "# Paths count from this folder. Flags override what is here.",
            f"format = {FORMAT}",
            f"command = {_to_toml(self.command)}",
        ]
        return "\n".join([*head, *lines, ""]).encode()

    @classmethod
    def read(cls, file: str | os.PathLike[str]) -> "Arguments":
        """Read a settings file, or the one in a result folder."""
        path = expand_path(file)
        path = path / SETTINGS_FILE if path.is_dir() else path
        try:
            return replace(cls.parsed(path.read_bytes(), path.resolve().parent), file=path)
        except OSError as error:
            raise InputError(f"--config {path} cannot be read ({error.strerror}).") from None
        except InputError as error:
            raise InputError(f"--config {path}: {error}") from None

    @classmethod
    def parsed(cls, content: bytes, base: Path) -> "Arguments":
        """Parse the content of a settings.toml whose paths are relative to the folder `base`."""
        stored = {key.replace("-", "_"): value for key, value in _parse_toml(content).items()}
        values = {name: _check_shape(name, _with_nulls(value)) for name, value in stored.items()}
        if (version := values.pop("format", FORMAT)) != FORMAT:
            raise InputError(f"it is in settings format {version}. Upgrade kalmanbt to use it.")
        command = values.pop("command", None)
        unsaved = values.pop("unsaved", None)
        names = tuple(map(str, unsaved)) if isinstance(unsaved, list) else ()
        return cls(None if command is None else str(command), values, base, names)
