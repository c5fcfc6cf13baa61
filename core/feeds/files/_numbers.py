"""Parse text as numbers, and work out whether a file's decimal mark is a point or a comma."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmanbt import InputError
from kalmanbt.numerics import Floats

# These patterns are read by both Python and Arrow, so they keep to the syntax the two share.
_CURRENCY = "[A-Z]{0,3}[$€£¥₹₩₽₺¢￥]|[A-Z]{3}|GBp|zł|Kč|kr\\.?|Fr\\.?|Rs\\.?|円|元"
_PADDING = f"{_CURRENCY}|[\\s\u00a0\u202f\u2009\u200b\u200e\u200f'’\"=]"
_NUMBER = re.compile(r"[-+−–(]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?[KMBkmb%]?[-)]?")
# A cell with a digit, other than a spreadsheet's error such as #DIV/0!.
_HAS_DIGIT = r"^[^#]*\d"
# A negative number with a typographic minus, in brackets, or with its minus at the end.
_NEGATIVE = r"^(?:[−–](.*)|\((.*)\)|(.*)-)$"

OTHER_MARK = {".": ",", ",": "."}
_SUFFIX_POWERS = {"K": 3, "M": 6, "B": 9}
_SAMPLE_SIZE = 200
_USUAL_BLANKS = ("null", "NULL", "NA", "N/A", "#N/A", "#N/A N/A", "None", ".", "-")


def is_text(column: pa.ChunkedArray) -> bool:
    """Whether an Arrow column holds strings."""
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def _match_number(cell: str) -> re.Match[str] | None:
    """Match a cell as a number, once currency signs and padding are gone. Group 1 is its digits."""
    return _NUMBER.fullmatch(re.sub(_PADDING, "", unicodedata.normalize("NFKC", cell)))


def looks_like_number(cell: str) -> bool:
    """Whether a cell has the form of a number in any style, such as "$1,234.50" or "(1,5)"."""
    return bool(_match_number(cell))


def cell_text(cell: object) -> str:
    """Write a typed cell as text.

    A fraction is written with no decimal mark, as in 125e-1, so it reads the same under either.
    """
    if not (isinstance(cell, float) and np.isfinite(cell)):
        return str(cell)
    if cell.is_integer():
        return str(int(cell))
    sign, digits, exponent = Decimal(str(cell)).as_tuple()
    return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"


def sample_cells(column: pa.ChunkedArray, size: int = _SAMPLE_SIZE) -> list[str]:
    """Return up to `size` cells as text, evenly spaced over a column, with blanks left out."""
    filled = column.drop_null() if column.null_count else column
    if len(filled) > size:
        picked = [filled[int(row)] for row in np.linspace(0, len(filled) - 1, size)]
        return [str(cell.as_py()) for cell in picked]
    return [str(cell) for cell in filled.to_pylist()]


def is_numeric(column: pa.ChunkedArray) -> bool:
    """Whether a column has a numeric type, or most of its cells with digits are numbers."""
    if not is_text(column):
        type_tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        return any(is_type(column.type) for is_type in type_tests)

    cells = [cell for cell in sample_cells(column, 40) if re.search(r"\d", cell)]
    if not cells:  # The sample may have missed the few numbers in a sparse column.
        cells = sample_cells(column.filter(pc.match_substring_regex(column, _HAS_DIGIT)), 40)
    return 2 * sum(map(looks_like_number, cells)) > len(cells)


def _mark_evidence(cell: str) -> str:
    """Say what a cell shows about the decimal mark.

    The answer is "." or "," if the cell proves that mark. It is "?." or "?," if the cell's one mark
    could also separate thousands, as in 1,234. It is empty if the cell shows nothing.
    """
    number = _match_number(cell)
    digits = number[1] if number else ""
    marks = re.findall("[.,]", digits)
    if not marks:
        return ""

    last_mark = str(marks[-1])
    if marks.count(last_mark) > 1:  # A repeated mark can only separate thousands.
        is_grouped = re.fullmatch(r"\d{1,3}([.,]\d{2,3})*[.,]\d{3}", digits)
        return OTHER_MARK[last_mark] if is_grouped else ""
    could_be_thousands = re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits)
    return "?" + last_mark if could_be_thousands else last_mark


def shows_decimal_point(cell: str) -> bool:
    """Whether a cell proves that the decimal mark is a point, as 1.25 does and 1.250 does not."""
    return _mark_evidence(cell) == "."


def proven_decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells prove: a point, a comma, both or neither."""
    return set(map(_mark_evidence, cells)) & {".", ","}


def _sample_evidence(columns: Sequence[pa.ChunkedArray], size: int) -> dict[str, str]:
    """Sample columns of text, and keep an example cell for each answer of `_mark_evidence`."""
    return {
        _mark_evidence(cell): cell
        for column in columns
        if is_text(column)
        for cell in sample_cells(column, size)
    }


def decimal_mark(
    prices: Sequence[pa.ChunkedArray], others: Sequence[pa.ChunkedArray], continental: bool
) -> str:
    """Work out whether a file's decimal mark is "." or ",". Mixed or doubtful marks are an error.

    The columns of prices decide if they can, and then the other columns. `continental` says that
    the file's delimiter or dates go with a decimal comma.
    """
    price_evidence: dict[str, str] = {}
    samples = ((prices, _SAMPLE_SIZE), (prices, 10 * _SAMPLE_SIZE), (others, _SAMPLE_SIZE))
    for columns, size in samples:
        evidence = _sample_evidence(columns, size)
        if "." in evidence and "," in evidence:
            raise InputError(
                f"the numbers mix decimal marks ({evidence['.']!r} and {evidence[',']!r}). "
                "Correct the file, or give --decimal."
            )
        if "." in evidence:
            return "."
        if "," in evidence:
            return ","
        if columns is prices:
            price_evidence = evidence
            if set(evidence) <= {""}:  # No price has a mark, so either will do.
                return "."

    # Every mark could separate thousands. 998 beside 1.002 suggests so; 2 beside 1.998 does not.
    just_under_thousand = re.fullmatch(r"\s*[5-9]\d\d\s*", price_evidence.get("", ""))
    just_over_thousand = re.match(r"\s*\d\.", price_evidence.get("?.", ""))
    if "?," in price_evidence or continental or (just_under_thousand and just_over_thousand):
        cell = price_evidence.get("?,") or price_evidence["?."]
        raise InputError(
            f"{cell!r} could have a decimal mark or a thousands mark, and nothing else in the "
            "file tells. Give --decimal . or --decimal ,"
        )
    return "."


def _as_floats(column: pa.ChunkedArray) -> Floats:
    """Cast a column to floats, with NaN for nulls. Text that is no number raises `ArrowInvalid`."""
    return np.asarray(pc.cast(column, pa.float64(), safe=False).to_numpy(), dtype=float)


def _blank_out(column: pa.ChunkedArray, blank: pa.ChunkedArray) -> pa.ChunkedArray:
    """Replace a column's cells with nulls where the mask `blank` is true."""
    return pc.if_else(blank, pa.scalar(None, column.type), column)


def _number_pattern(mark: str) -> str:
    """Write the regular expression for a valid number with this decimal mark.

    Thousands may be grouped in threes, or in India's way, as in 12,34,567.
    """
    point = re.escape(mark)
    thousands = OTHER_MARK[mark]
    whole_part = rf"\d+|[1-9]\d{{0,2}}([{thousands}]\d{{2,3}})*[{thousands}]\d{{3}}"
    return rf"^[-+]?(({whole_part})({point}\d*)?|{point}\d+)([eE][-+]?\d+)?$"


def parse_numbers(
    column: pa.ChunkedArray, mark: str, *, suffixes: bool = False
) -> tuple[Floats, list[int]]:
    """Parse a column as floats. Also return the rows that hold digits but no valid number.

    Those rows are NaN. So is a cell with no digit, which is missing however it is spelled. `mark`
    is the decimal mark, and `suffixes` allows 1.5K, 2M and 3B.
    """
    if not is_text(column):
        return _as_floats(column), []

    # Most files need only Arrow's cast, perhaps once the usual words for a blank are gone.
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            return _as_floats(column), []
        with suppress(pa.ArrowInvalid):
            is_blank = pc.is_in(column, pa.array(_USUAL_BLANKS))
            return _as_floats(_blank_out(column, is_blank)), []

    column = pc.utf8_normalize(column, "NFKC")  # Full-width digits, from East Asian keyboards.
    column = _blank_out(column, pc.invert(pc.match_substring_regex(column, _HAS_DIGIT)))
    text = pc.replace_substring_regex(column, _PADDING, "")
    text = pc.replace_substring_regex(text, _NEGATIVE, r"-\1\2\3")
    if suffixes:
        for letter, power in _SUFFIX_POWERS.items():
            text = pc.replace_substring_regex(text, f"(?i){letter}$", f"e{power}")

    is_valid = pc.match_substring_regex(text, _number_pattern(mark))
    is_unreadable = pc.fill_null(pc.invert(is_valid), False)
    text = pc.replace_substring(text, OTHER_MARK[mark], "")
    text = pc.replace_substring(text, mark, ".")
    values = _as_floats(_blank_out(text, is_unreadable))
    return values, np.flatnonzero(is_unreadable.to_numpy()).tolist()
