"""Find the currency of a price column, from the codes and signs that a file puts near it."""

import re

from kalmanbt.feeds._currency import CODES, SIGNS, canonical_currency
from kalmanbt.feeds.files._numbers import is_text, sample_cells
from kalmanbt.feeds.files._table import Table

_CODE_OR_SIGN = re.compile(
    rf"(?<![A-Za-z])({'|'.join(CODES)}|GB[pXx]|ZAc|[Pp]ence)(?![A-Za-z])|[{''.join(SIGNS)}]"
)


def _currency_in(text: str) -> str | None:
    """Return the currency that a text mentions, or None unless it mentions exactly one."""
    currencies = {canonical_currency(match[0]) for match in _CODE_OR_SIGN.finditer(text)}
    return currencies.pop() if len(currencies) == 1 else None


def column_currency(table: Table, column: int, symbol: str) -> str | None:
    """Find a column's currency in a header such as "Close (EUR)", a row of units, or its cells."""
    above = [row[column] for row in table.above[-2:] if len(row) > column]
    # A symbol that is itself a code, or two of them, names a rate and not its unit.
    texts = [text for text in above if text.strip() != symbol or "(" in text]
    if is_text(table.columns[column]):
        texts += sample_cells(table.columns[column], 3)
    return next(filter(None, map(_currency_in, texts)), None)
