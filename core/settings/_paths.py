"""Which of a command's arguments are paths."""

import os
import re
from collections.abc import Callable
from pathlib import PurePath

SAMPLE = "sample"
SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".xls", ".ods", ".parquet", ".pq")
_FILES = ("data", "members", "groups", "cash_rate", "holdings")
_CODE = ("methods", "method", "filter", "strategy", "rule")
SYMBOLS = ("symbols", "trade", "benchmark")
# These hold names or files, which may be joined by commas.
_JOINED = ("methods", "method", "filter", "trade")
# What may follow a file's name: a class, or a column and a unit.
_PART = re.compile(r"(.*\.py)(:.*)", re.DOTALL), re.compile(r"(.*?\.\w+)(:[^/\\]*)", re.DOTALL)


def is_price_file(path: PurePath) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)
    return path.suffix.lower() in SUFFIXES and not hidden


def stands_for_prices(text: str, has_data: bool, folder: PurePath = PurePath()) -> bool:  # noqa: B008
    """Whether what was given as a symbol is a path from that folder."""
    if is_price_file(PurePath(PurePath(text).name)):
        return True
    # A folder that happens to be called SPY does not hide the symbol.
    return not has_data and os.path.exists(folder / text) and not re.fullmatch("[A-Z]{1,5}", text)


def file_and_part(name: str, text: str) -> tuple[str, str]:
    """From FILE.py:Class or RATES.csv:COLUMN. The part keeps its colon."""
    found = _PART[name == "cash_rate"].fullmatch(text) if name in (*_CODE, "cash_rate") else None
    return (found[1], found[2]) if found else (text, "")


def each_file(name: str, value: object, change: Callable[[str], str]) -> object:
    """`change` gets each text that is a path, and each symbol, which may be one."""
    if isinstance(value, list | tuple):
        return [each_file(name, item, change) for item in value]
    if name not in (*_FILES, *_CODE, *SYMBOLS) or not isinstance(value, str | os.PathLike):
        return value
    texts, is_text = [], isinstance(value, str)
    for text in str(value).split(",") if name in _JOINED and is_text else [str(value)]:
        path, part = file_and_part(name, text.strip() if name in _JOINED else text)
        is_rate = name == "cash_rate" and re.fullmatch(r"[-+\d.eE ]+%?", text)
        is_name = (
            not path.endswith(".py")
            if name in _CODE
            else not text or is_rate or (text == SAMPLE and is_text)
        )
        texts.append(text if is_name else change(path) + part)
    return ",".join(texts)
