"""Text to numbers, with one decimal mark for the whole file."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmanbt import InputError
from kalmanbt.numerics import Floats

# These patterns are read by both Python and Arrow, so they keep to the syntax the two share.
_CURRENCY = "[A-Z]{0,3}[$€£¥₹₩₽₺¢￥]|[A-Z]{3}|GBp|zł|Kč|kr\\.?|Fr\\.?|Rs\\.?|円|元"
_PADDING = f"{_CURRENCY}|[\\s\u00a0\u202f\u2009\u200b\u200e\u200f'’\"=]"
_SHAPE = re.compile(r"[-+−–(]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?[KMBkmb%]?[-)]?")
_SAMPLE = 200
_USUAL_BLANKS = ("null", "NULL", "NA", "N/A", "#N/A", "#N/A N/A", "None", ".", "-")


def is_text(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def _match_number(cell: str) -> re.Match[str] | None:
    return _SHAPE.fullmatch(re.sub(_PADDING, "", unicodedata.normalize("NFKC", cell)))


def looks_like_number(cell: str) -> bool:
    return bool(_match_number(cell))


def cell_text(cell: object) -> str:
    """A typed cell as text. A fraction has no mark (125e-1), so no dialect can misread it."""
    if not (isinstance(cell, float) and np.isfinite(cell)):
        return str(cell)
    if cell.is_integer():
        return str(int(cell))
    sign, digits, exponent = Decimal(str(cell)).as_tuple()
    return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"


def sample_cells(column: pa.ChunkedArray, size: int = _SAMPLE) -> list[str]:
    """Some cells from all over a column, blanks left out."""
    filled = column.drop_null() if column.null_count else column
    if len(filled) > size:
        picked = [filled[int(row)] for row in np.linspace(0, len(filled) - 1, size)]
        return [str(cell.as_py()) for cell in picked]
    return [str(cell) for cell in filled.to_pylist()]


def is_numeric(column: pa.ChunkedArray) -> bool:
    if not is_text(column):
        kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        return any(kind(column.type) for kind in kinds)
    cells = [cell for cell in sample_cells(column, 40) if re.search(r"\d", cell)]
    cells = cells or sample_cells(column.filter(pc.match_substring_regex(column, r"^[^#]*\d")), 40)
    return 2 * sum(map(looks_like_number, cells)) > len(cells)


def _mark_evidence(cell: str) -> str:
    """The decimal mark a cell proves; "?." or "?," if its one mark could be either; else ""."""
    shape = _match_number(cell)
    digits = shape[1] if shape else ""
    marks = re.findall("[.,]", digits)
    if not marks:
        return ""
    last = str(marks[-1])
    if marks.count(last) > 1:
        grouped = re.fullmatch(r"\d{1,3}([.,]\d{2,3})*[.,]\d{3}", digits)
        return {".": ",", ",": "."}[last] if grouped else ""
    return "?" + last if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits) else last


def shows_decimal_point(cell: str) -> bool:
    return _mark_evidence(cell) == "."


def marks_proved(cells: Iterable[str]) -> set[str]:
    return set(map(_mark_evidence, cells)) & {".", ","}


def _sample_evidence(columns: Sequence[pa.ChunkedArray], size: int) -> dict[str, str]:
    return {
        _mark_evidence(c): c
        for column in columns
        if is_text(column)
        for c in sample_cells(column, size)
    }


def decimal_mark(
    prices: Sequence[pa.ChunkedArray], others: Sequence[pa.ChunkedArray], continental: bool
) -> str:
    """Prices decide if they can, then the other columns.

    `continental` says that the file's delimiter or dates go with a decimal comma.
    """
    doubtful: dict[str, str] = {}
    for columns, size in ((prices, _SAMPLE), (prices, 10 * _SAMPLE), (others, _SAMPLE)):
        shown = _sample_evidence(columns, size)
        if "." in shown and "," in shown:
            raise InputError(
                f"the numbers mix decimal marks ({shown['.']!r} and {shown[',']!r}). "
                "Correct the file, or give --decimal."
            )
        if "." in shown or "," in shown:
            return "." if "." in shown else ","
        if columns is prices:
            doubtful = shown
            if set(doubtful) <= {""}:
                return "."
    # 998 beside 1.002 suggests a thousands mark; 2 beside 1.998 does not.
    crosses = bool(re.fullmatch(r"\s*[5-9]\d\d\s*", doubtful.get("", ""))) and "?." in doubtful
    if "?," in doubtful or continental or (crosses and re.match(r"\s*\d\.", doubtful["?."])):
        cell = doubtful.get("?,") or doubtful["?."]
        raise InputError(
            f"{cell!r} could have a decimal mark or a thousands mark, and nothing else in the "
            "file tells. Give --decimal . or --decimal ,"
        )
    return "."


def _as_floats(column: pa.ChunkedArray) -> Floats:
    return np.asarray(pc.cast(column, pa.float64(), safe=False).to_numpy(), dtype=float)


def _blank_out(column: pa.ChunkedArray, blank: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(blank, pa.scalar(None, column.type), column)


def parse_numbers(
    column: pa.ChunkedArray, mark: str, *, suffixes: bool = False
) -> tuple[Floats, list[int]]:
    """The values, NaN where missing, and the rows that hold digits but no number.

    A cell with no digit is missing, however it is spelled. `suffixes` allows 1.5K, 2M and 3B.
    """
    if not is_text(column):
        return _as_floats(column), []
    if mark == ".":
        for blanks in ((), _USUAL_BLANKS):
            try:
                known = _blank_out(column, pc.is_in(column, pa.array(blanks))) if blanks else column
                return _as_floats(known), []
            except pa.ArrowInvalid:
                continue
    column = pc.utf8_normalize(column, "NFKC")  # Full-width digits, from East Asian keyboards.
    column = _blank_out(column, pc.invert(pc.match_substring_regex(column, r"^[^#]*\d")))
    text = pc.replace_substring_regex(column, _PADDING, "")
    text = pc.replace_substring_regex(text, r"^(?:[−–](.*)|\((.*)\)|(.*)-)$", r"-\1\2\3")
    point, group = re.escape(mark), "," if mark == "." else "."
    if suffixes:
        for letter, power in (("K", 3), ("M", 6), ("B", 9)):
            text = pc.replace_substring_regex(text, f"(?i){letter}$", f"e{power}")
    whole = rf"\d+|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}"
    valid = pc.match_substring_regex(
        text, rf"^[-+]?(({whole})({point}\d*)?|{point}\d+)([eE][-+]?\d+)?$"
    )
    text = pc.replace_substring(pc.replace_substring(text, group, ""), mark, ".")
    bad = pc.fill_null(pc.invert(valid), False)
    return _as_floats(_blank_out(text, bad)), np.flatnonzero(bad.to_numpy()).tolist()
