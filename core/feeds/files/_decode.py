"""Work out a text file's encoding, and convert its bytes to UTF-8."""

import codecs
import re

from kalmanbt import InputError
from kalmanbt.feeds.files._vocabulary import classify_header

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1254",
    "gb18030",
    "cp932",
    "cp950",
    "cp949",
    "euc_jp",
)
_LAST_RESORTS = ("cp850", "mac_roman")  # These can decode any bytes.
# How much of a file's start is looked at to tell what it holds.
HEAD_BYTES = 1 << 16


def _unicode_encoding(head: bytes) -> str | None:
    """Recognise an encoding by its byte-order mark, or UTF-16 by its zero bytes. Else None."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name

    # In UTF-16, every other byte of ASCII text is zero.
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4 > 4 * min(even_zeros, odd_zeros):
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def require_text(head: bytes) -> None:
    """Raise an error if a file's first bytes show that it is empty, binary, HTML or JSON."""
    encoding = _unicode_encoding(head) or "latin-1"
    text = head.decode(encoding, errors="replace").lstrip("\ufeff \t\r\n")
    if not text and len(head) < HEAD_BYTES:
        raise InputError("the file is empty.")

    control_characters = re.findall("[\x00-\x08\x0e-\x19]", text)
    if len(control_characters) > len(text) / 100:
        raise InputError("this is a binary file. Use CSV, TSV, xlsx or Parquet.")
    if re.match(r"<(!doctype|!--|html|head|body|\?xml|h1|title|div|table)\b", text, re.IGNORECASE):
        raise InputError(
            "this is a web page (HTML), not a price table. The download probably failed; "
            "fetch the file again."
        )
    if re.match(r'\s*(\{\s*"|\[\s*[\[{])', text):
        raise InputError("this is JSON, not a price table. Use CSV, TSV, xlsx or Parquet.")


def _decodes(content: bytes, encoding: str) -> bool:
    """Whether bytes are valid text in an encoding."""
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True


def _legacy_encoding(content: bytes) -> str:
    """Guess the code page of text that is not UTF-8: the one that makes most headers known words.

    Statistical detectors fail on files that are nearly all digits. A wrong choice here can
    garble a name, but not a digit.
    """

    def count_known_words(encoding: str) -> int:
        cells = re.split('[,;\t|"\r\n]+', content[:4096].decode(encoding, errors="ignore"))
        return sum(1 for cell in cells if not cell.isascii() and classify_header(cell).role)

    ranked = sorted(_CODE_PAGES + _LAST_RESORTS, key=count_known_words, reverse=True)
    return next(encoding for encoding in ranked if _decodes(content, encoding))


def to_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """Convert text to UTF-8 without a byte-order mark, and say which encoding it had.

    If `encoding` is None, it is detected or guessed.
    """
    encoding = encoding or _unicode_encoding(content[:HEAD_BYTES])
    if encoding is None:
        if content.isascii() or _decodes(content, "utf-8"):
            return content, "utf-8"
        guess = _legacy_encoding(content)
        return content.decode(guess).encode(), f"{guess} (guessed)"
    try:
        return content.decode(encoding).lstrip("\ufeff").encode(), encoding
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError:
        raise InputError(f"the text is not valid {encoding}. Set --encoding.") from None
