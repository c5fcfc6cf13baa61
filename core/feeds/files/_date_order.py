"""Read dates without their times. One order of day, month and year is chosen for a whole column."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np
from numpy.typing import NDArray

from kalmanbt import InputError
from kalmanbt.feeds.files._vocabulary import month_number
from kalmanbt.numerics import Floats

Times = NDArray[np.datetime64]
# The orders that a date's form allows, such as "dmy", and its three numbers as they are written.
DateFields = tuple[tuple[str, ...], tuple[int, ...]]

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ANY_ORDER = tuple(_ORDER_NAMES)
_YEAR_FIRST = ("ymd",)
_NUMBER_OR_WORD = r"\d+|[^\W\d_]+"
# The ending of an ordinal, or a Chinese, Japanese or Korean sign for year, month or day.
_FIELD_SUFFIX = r"(?<=\d)(st|nd|rd|th|er)\b|[年月日년월일]"
# The years that nanosecond timestamps can hold.
_FIRST_YEAR = 1678
_LAST_YEAR = 2261
_ROC_YEAR_ZERO = 1911  # Taiwan counts from the founding of the Republic of China.
_ROC_DATE = re.compile(r"(\d{2,3})(\s*[-/.年]\s*\d\d?\s*[-/.月]\s*\d\d?日?)")


def date_fields(text: str) -> DateFields | None:
    """Split a date's text into its possible day/month/year orders and its three numbers.

    "03/04/24" gives (("dmy", "mdy", "ymd"), (3, 4, 24)). A month's name becomes the middle number,
    and a year and month alone get the day 1. Returns None if the text is not a date.
    """
    tokens = re.findall(_NUMBER_OR_WORD, re.sub(_FIELD_SUFFIX, " ", text))
    digits = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal()]
    # The last month name counts, since "mar." can be a weekday before it.
    month = next(filter(None, map(month_number, reversed(words))), None)
    numbers = tuple(int(token) for token in digits)
    lengths = [len(token) for token in digits]

    if re.match(r"\s*[-+.,]+\d+$", text):  # Such as a return of -.004443.
        return None
    if len(words) > 3 or (len(words) > 1 and not month):
        return None

    if month and lengths == [4]:  # March 2024
        return _YEAR_FIRST, (numbers[0], month, 1)
    if month and len(lengths) == 2 and min(lengths) <= 2:
        named = (numbers[0], month, numbers[1])
        if lengths[0] == 4:  # 2024 March 4
            return _YEAR_FIRST, named
        if lengths[0] == 2 and lengths[1] <= 2 and tokens[-2] in words:  # 20-Mar-12
            return ("dmy", "ymd"), named
        return ("dmy",), named

    if lengths in ([8], [6]) and not words:  # 20240304 or 040324
        orders = _YEAR_FIRST if lengths == [8] else _ANY_ORDER
        return orders, (numbers[0] // 10_000, numbers[0] // 100 % 100, numbers[0] % 100)
    if re.fullmatch(r"\d{4}([-/]\d{2}|年\d{1,2}月)", text):  # 2024-03
        return _YEAR_FIRST, (*numbers, 1)
    if len(lengths) == 3 and lengths[1] <= 2 and not re.search(r"[;|\t]|\d,\d", text):
        if lengths[2] <= 2 and (lengths[0] == 4 or _has_roc_year(text)):
            return _YEAR_FIRST, numbers
        if lengths[0] <= 2 and lengths[2] in (2, 4):
            return _ANY_ORDER, numbers
    return None


def _has_roc_year(text: str) -> bool:
    """Whether a date starts with a three-digit year of Taiwan's calendar, as 113/03/04 does."""
    match = _ROC_DATE.fullmatch(text)
    return bool(match and len(match[1]) == 3 and int(match[1]) < 150)


def _with_western_year(roc_date: re.Match[str]) -> str:
    """Rewrite a date of Taiwan's calendar, so that 113/03/04 becomes 2024/03/04."""
    return f"{int(roc_date[1]) + _ROC_YEAR_ZERO}{roc_date[2]}"


def _to_date(fields: DateFields | None, order: str) -> date | None:
    """Build a date from its three numbers, read in `order`, such as "dmy". None if it is invalid.

    If the date's form does not allow `order`, the first order that it does allow is used.
    """
    if fields is None:
        return None
    allowed_orders, numbers = fields
    if order not in allowed_orders:
        order = allowed_orders[0]

    by_letter = dict(zip(order, numbers, strict=True))
    year = by_letter["y"]
    if year < 100:  # Prices are history, so a two-digit year is not far in the future.
        year += 2000 if 2000 + year <= date.today().year + 1 else 1900
    if not _FIRST_YEAR <= year <= _LAST_YEAR:
        return None
    try:
        return date(year, by_letter["m"], by_letter["d"])
    except ValueError:
        return None


def _gaps_in_days(days: Times) -> Floats:
    """Return the number of days from each date to the next, leaving out NaT."""
    known = days[~np.isnat(days)]
    return np.asarray(np.diff(known) / np.timedelta64(1, "D"), dtype=float)


def _median_gap(days: Times) -> float:
    """Return the median number of days between neighbouring dates, or 0 if there are none."""
    gaps = _gaps_in_days(days)
    return float(np.median(np.abs(gaps))) if len(gaps) else 0


def _is_ordered(days: Times) -> bool:
    """Whether dates are sorted, either oldest or newest first."""
    gaps = _gaps_in_days(days)
    return bool((gaps >= 0).all() or (gaps <= 0).all())


def _is_evenly_spaced(days: Times) -> bool:
    """Whether sorted dates have over twelve gaps between them, none above five times the median."""
    gaps = np.abs(_gaps_in_days(np.sort(days)))
    return bool(len(gaps) > 12 and gaps.max() <= 5 * np.median(gaps))


def _on_month_edges(days: Times) -> bool:
    """Whether every date is the first of its month, or the 28th or later."""
    days_into_month = (days - days.astype("datetime64[M]")) / np.timedelta64(1, "D")
    return not ((days_into_month > 0) & (days_into_month < 27)).any()


def _ambiguity_error(text: str, alternatives: str, formats: Sequence[str]) -> InputError:
    """Make the error for a date that can be read in two ways, which suggests a format for each."""
    return InputError(
        f"{text!r} could be {alternatives}, and no other date tells. "
        f"Give --date-format, such as {' or '.join(formats)}."
    )


def _format_for(text: str, order: str) -> str:
    """Write the --date-format that reads a date in an order: %d/%m/%Y for 03/04/2024 and "dmy"."""
    if text.isdecimal():
        return "".join(f"%{letter}" for letter in order)
    letters = iter(order)

    def directive(match: re.Match[str]) -> str:
        """Replace a number or a month's name with its `strptime` code, and leave other words."""
        token = match[0]
        if not token.isdecimal() and not month_number(token):
            return token
        letter = next(letters, "d")
        if not token.isdecimal():
            return "%b" if len(token) == 3 else "%B"
        return "%Y" if len(token) == 4 else f"%{letter}"

    return re.sub(_NUMBER_OR_WORD, directive, text)


def _resolve_year_position(days: dict[str, Times], example: str) -> list[str]:
    """Decide whether a two-digit year comes first or last, and return the orders that remain.

    `days` has the column as read in each order. The field that changes from row to row is rarely
    the year, so the reading with the smaller gaps wins.
    """
    year_last = [order for order in days if order != "ymd"]
    year_first_gap = _median_gap(days["ymd"])
    year_last_gap = min(_median_gap(days[order]) for order in year_last)
    if year_first_gap > year_last_gap:
        return year_last
    if example.isdecimal():  # Dates are run together so that they sort, which puts the year first.
        return ["ymd"]
    if year_first_gap == year_last_gap:
        return year_last

    # 20-Mar-12 is far more often day first. 20/03/12 is so only as yearly bars, on a month's edge.
    names_month = any(map(str.isalpha, example))
    for order in year_last:
        if _is_ordered(days[order]) and (names_month or _on_month_edges(days[order])):
            formats = [_format_for(example, "ymd"), _format_for(example, order)]
            raise _ambiguity_error(example, "year first or year last", formats)
    return ["ymd"]


def _choose_order(days: dict[str, Times], ambiguous_texts: Sequence[str]) -> str:
    """Choose the order of day, month and year that fits a column best, or raise if none stands out.

    `days` has the column as read in each possible order, with NaT where that gives no date.
    """
    example = ambiguous_texts[0]
    failures = {order: int(np.isnat(dates).sum()) for order, dates in days.items()}
    orders = [order for order in days if failures[order] == min(failures.values())]
    if "ymd" in orders and len(orders) > 1:
        orders = _resolve_year_position({order: days[order] for order in orders}, example)
    if len(orders) == 1:
        return orders[0]

    # What is left is day first against month first.
    if np.array_equal(days["dmy"], days["mdy"], equal_nan=True):
        return "dmy"
    if all("." in text for text in ambiguous_texts):
        return "dmy"  # No country writes month.day.year with dots.
    evenly_spaced = [order for order in orders if _is_evenly_spaced(days[order])]
    if len(evenly_spaced) != 1:
        formats = [_format_for(example, order) for order in orders]
        raise _ambiguity_error(example, "day first or month first", formats)
    return evenly_spaced[0]


def _as_months(texts: Sequence[str]) -> Times | None:
    """Read texts such as 202403 as the first days of their months. None if any is not a month."""
    if not all(re.fullmatch(r"(18|19|20)\d\d(0[1-9]|1[0-2])", text) for text in texts if text):
        return None
    months = [f"{text[:4]}-{text[4:]}" if text else "NaT" for text in texts]
    return np.array(months, "datetime64[M]").astype("datetime64[D]")


def read_days(texts: list[str]) -> tuple[Times, str]:
    """Parse a column's distinct date texts, in the file's order, and say how they were read.

    A text that is no date gives NaT. Dates that could be read in two ways are an error.
    """
    if any(map(_has_roc_year, texts)) and all(map(_ROC_DATE.fullmatch, filter(date_fields, texts))):
        western = [_ROC_DATE.sub(_with_western_year, text) for text in texts]
        return read_days(western)[0], "years of the Republic of China"

    all_fields = [date_fields(text) for text in texts]
    ambiguous = {  # The orders that each text allows, where it allows several.
        text: fields[0]
        for text, fields in zip(texts, all_fields, strict=True)
        if fields and len(fields[0]) > 1
    }

    def read_in(order: str) -> Times:
        return np.array([_to_date(fields, order) for fields in all_fields], dtype="datetime64[D]")

    if not ambiguous:
        return read_in("ymd"), "unambiguous"
    days = {
        order: read_in(order)
        for order in _ANY_ORDER
        if any(order in allowed for allowed in ambiguous.values())
    }

    if (months := _as_months(texts)) is not None:
        # 201203 could also be 3 December 2020, unless there are more than a year's months.
        if len(texts) <= 12 and np.isnat(days["ymd"]).sum() == np.isnat(months).sum():
            raise _ambiguity_error(next(iter(ambiguous)), "a month or a day", ["%Y%m", "%y%m%d"])
        return months, "year and month"

    order = _choose_order(days, list(ambiguous))
    return days[order], _ORDER_NAMES[order]


def infer_date_format(text: str, others: Sequence[str]) -> str | None:
    """Work out the format of a date that could be day or month first, from other dates like it.

    Returns None if the date is not ambiguous, or if the others do not tell.
    """
    with suppress(InputError):
        read_as = read_days(list(others))[1]
        fields = date_fields(text)
        if fields and len(fields[0]) > 1:
            for order, name in _ORDER_NAMES.items():
                if name == read_as:
                    return _format_for(text, order)
    return None


def are_six_digit_days(values: Floats) -> bool:
    """Whether numbers are dates such as 240304 or 202403, and not Excel's serial day numbers.

    Stored as a number, 040304 loses its leading zero and looks like a serial. Such numbers count as
    dates if there are over 31 distinct ones, and all end in a valid month and day.
    """
    known = np.unique(values[np.isfinite(values)])
    if not len(known) or known[-1] >= 1e6 or (known % 1).any():
        return False

    month = known // 100 % 100
    day = known % 100
    is_valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    has_six_digits = known[-1] >= 1e5
    return bool(has_six_digits or (len(known) > 31 and is_valid.all()))
