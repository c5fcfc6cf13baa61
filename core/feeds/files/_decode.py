"""Bytes to UTF-8."""

import codecs
import re

from kalmanbt import InputError
from kalmanbt.feeds.files._vocabulary import meaning

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = ("cp1252", "cp1250", "cp1251", "cp1254", "gb18030", "cp932", "cp950", "cp949", "euc_jp")
_LAST_RESORTS = ("cp850", "mac_roman")
HEAD_BYTES = 1 << 16


def _unicode_encoding(head: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def require_text(head: bytes) -> None:
    """Refuse what is not a text table, from its first bytes."""
    text = head.decode(_unicode_encoding(head) or "latin-1", errors="replace").lstrip(
        "\ufeff \t\r\n"
    )
    if not text and len(head) < HEAD_BYTES:
        raise InputError("the file is empty.")
    if len(re.findall("[\x00-\x08\x0e-\x19]", text)) > len(text) / 100:
        raise InputError("this is a binary file. Use CSV, TSV, xlsx or Parquet.")
    if re.match(r"<(!doctype|!--|html|head|body|\?xml|h1|title|div|table)\b", text, re.IGNORECASE):
        raise InputError(
            "this is a web page (HTML), not a price table. The download probably failed; "
            "fetch the file again."
        )
    if re.match(r'\s*(\{\s*"|\[\s*[\[{])', text):
        raise InputError("this is JSON, not a price table. Use CSV, TSV, xlsx or Parquet.")


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True


def _legacy_encoding(content: bytes) -> str:
    """The code page in which most headers are known words.

    Statistical detectors fail on files that are nearly all digits. A wrong choice here can
    garble a name, but not a digit.
    """

    def known_words(encoding: str) -> int:
        cells = re.split('[,;\t|"\r\n]+', content[:4096].decode(encoding, errors="ignore"))
        return sum(1 for cell in cells if not cell.isascii() and meaning(cell)[0])

    ranked = sorted(_LEGACY + _LAST_RESORTS, key=known_words, reverse=True)
    return next(encoding for encoding in ranked if _decodes(content, encoding))


def to_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The content as UTF-8 without a byte-order mark, and the encoding it had."""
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
