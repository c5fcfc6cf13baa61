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
from kalmanbt.settings._paths import SAMPLE, SYMBOLS, each_file, stands_for_prices
from kalmanbt.storage import expanded, file_hash

FORMAT, NAME = 1, "settings.toml"
# The arguments that are no options, and so have no check of their own: what each may be.
_NAMES = ("symbols", "data", "methods", "method", "filter", "strategy", "trade", "out")
_TABLES = {"params": (dict,), "grid": (dict, str, list), "holdings": (dict, str)}
# Prices have a hash of their own, of the dates that were used.
_UNHASHED = ("data", "holdings", *SYMBOLS)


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


def _as_names(name: str, value: object, depth: int) -> object:
    """A symbol such as 7203 may have been left without its quotes."""
    if isinstance(value, list) and depth:
        return [_as_names(name, item, depth - 1) for item in value]
    if type(value) not in (str, int):
        raise InputError(f"{name} must be text in quotes, or a list of such; got {value!r}.")
    return str(value)


def _well_formed(name: str, value: object) -> object:
    if value is None or name not in (*_NAMES, *_TABLES):
        return value
    if name in _NAMES:
        return _as_names(
            name, value, {"trade": 2, "symbols": 2, "out": 0, "strategy": 0}.get(name, 1)
        )
    is_texts = not isinstance(value, list) or all(isinstance(item, str) for item in value)
    if not (isinstance(value, _TABLES[name]) and is_texts):
        raise InputError(f"{name} must be a table, as in {name} = {{name = value}}; got {value!r}.")
    return value


def _parsed(content: bytes) -> dict[str, object]:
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
    """`values` are the runner's keywords, with `symbols` and `strategy` for its other arguments.

    Paths count from the folder `base`. `unsaved` names arguments that were Python objects.
    `hashes` are of the code and the other small files that it names. `file` is where it was read.
    """

    command: str | None
    values: Mapping[str, object]
    base: Path
    unsaved: tuple[str, ...] = ()
    hashes: Mapping[str, str] = field(default_factory=dict)
    file: Path | None = None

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
        hashes: dict[str, str] = {}

        def hashed(text: str) -> str:
            with suppress(OSError):
                hashes[Path(text).name] = file_hash(expanded(text))
            return text

        for name in sorted(kept.keys() - set(_UNHASHED)):
            each_file(name, kept[name], hashed)
        return cls(command, kept, Path.cwd(), tuple(unsaved), hashes)

    def values_from(self, folder: Path) -> dict[str, object]:
        """With paths as seen from a folder. A relative one stays so, so a project can be moved."""
        return {
            n: each_file(n, v, partial(self._rebased, folder, n)) for n, v in self.values.items()
        }

    def _rebased(self, folder: Path, name: str, text: str) -> str:
        """Even if the file is gone, or one of its name in the other folder would stand in."""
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
        path = expanded(file)
        path = path / NAME if path.is_dir() else path
        try:
            return replace(cls.parsed(path.read_bytes(), path.resolve().parent), file=path)
        except OSError as error:
            raise InputError(f"--config {path} cannot be read ({error.strerror}).") from None
        except InputError as error:
            raise InputError(f"--config {path}: {error}") from None

    @classmethod
    def parsed(cls, content: bytes, base: Path) -> "Arguments":
        stored = {key.replace("-", "_"): value for key, value in _parsed(content).items()}
        values = {name: _well_formed(name, _with_nulls(value)) for name, value in stored.items()}
        if (version := values.pop("format", FORMAT)) != FORMAT:
            raise InputError(f"it is in settings format {version}. Upgrade kalmanbt to use it.")
        command, unsaved = values.pop("command", None), values.pop("unsaved", None)
        names = tuple(map(str, unsaved)) if isinstance(unsaved, list) else ()
        return cls(None if command is None else str(command), values, base, names)
