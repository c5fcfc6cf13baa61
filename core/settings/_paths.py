"""Which of a command's arguments are paths."""

import os
import re
from collections.abc import Callable
from pathlib import PurePath

SAMPLE = "sample"
SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".xls", ".ods", ".parquet", ".pq")
# The names of the arguments that may hold files of data, files of code, and symbols.
_FILES = ("data", "members", "groups", "cash_rate", "holdings")
_CODE = ("methods", "method", "filter", "strategy", "rule")
SYMBOLS = ("symbols", "trade", "benchmark")
# These hold names or files, which may be joined by commas.
_JOINED = ("methods", "method", "filter", "trade")
_FILE_AND_CLASS = re.compile(r"(.*\.py)(:.*)", re.DOTALL)
_FILE_AND_COLUMN = re.compile(r"(.*?\.\w+)(:[^/\\]*)", re.DOTALL)


def is_price_file(path: PurePath) -> bool:
    """Whether a path has the suffix of a table, and is not hidden or a program's temporary file."""
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)
    return path.suffix.lower() in SUFFIXES and not hidden


def stands_for_prices(text: str, has_data: bool, folder: PurePath = PurePath()) -> bool:  # noqa: B008
    """Whether what was given as a symbol is really a path to prices, counted from `folder`."""
    if is_price_file(PurePath(PurePath(text).name)):
        return True
    # A folder that happens to be called SPY does not hide the symbol.
    return not has_data and os.path.exists(folder / text) and not re.fullmatch("[A-Z]{1,5}", text)


def file_and_part(name: str, text: str) -> tuple[str, str]:
    """Split FILE.py:Class or RATES.csv:COLUMN into the file and the rest, which keeps its colon.

    `name` is the argument that `text` was given for. Any other text is returned whole, with "".
    """
    found = None
    if name in _CODE:
        found = _FILE_AND_CLASS.fullmatch(text)
    elif name == "cash_rate":
        found = _FILE_AND_COLUMN.fullmatch(text)
    return (found[1], found[2]) if found else (text, "")


def map_paths(name: str, value: object, change: Callable[[str], str]) -> object:
    """Return an argument's value with `change` applied to each path, and to each symbol.

    Symbols are included because one may be a path.
    """
    if isinstance(value, list | tuple):
        return [map_paths(name, item, change) for item in value]
    if name not in (*_FILES, *_CODE, *SYMBOLS) or not isinstance(value, str | os.PathLike):
        return value

    is_text = isinstance(value, str)
    texts = str(value).split(",") if name in _JOINED and is_text else [str(value)]
    changed = []
    for text in texts:
        path, part = file_and_part(name, text.strip() if name in _JOINED else text)
        if name in _CODE:
            is_path = path.endswith(".py")
        else:
            is_rate = name == "cash_rate" and re.fullmatch(r"[-+\d.eE ]+%?", text)
            is_sample = text == SAMPLE and is_text
            is_path = bool(text) and not (is_rate or is_sample)
        changed.append(change(path) + part if is_path else text)
    return ",".join(changed)
