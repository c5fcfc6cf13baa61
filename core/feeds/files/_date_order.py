"""Dates without their times. The order of day, month and year is decided for the whole column."""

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
# The orders that a date's form allows, and its three numbers.
Fields = tuple[tuple[str, ...], tuple[int, ...]]
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_YEAR_FIRST = ("ymd",)
_ROC_YEAR_ZERO = 1911  # Taiwan counts from the founding of the Republic.
_ROC_DATE = re.compile(r"(\d{2,3})(\s*[-/.年]\s*\d\d?\s*[-/.月]\s*\d\d?日?)")


def date_fields(text: str) -> Fields | None:
    tokens = re.findall(
        r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|[年月日년월일]", " ", text)
    )
    digits = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal()]
    # The last month name: "mar." can be a weekday before it.
    month = next(filter(None, map(month_number, reversed(words))), None)
    numbers = tuple(int(token) for token in digits)
    sizes = [len(token) for token in digits]
    if re.match(r"\s*[-+.,]+\d+$", text):  # Such as a return of -.004443.
        return None
    if len(words) > 3 or (len(words) > 1 and not month):
        return None
    if month and sizes == [4]:
        return _YEAR_FIRST, (numbers[0], month, 1)
    if month and len(sizes) == 2 and min(sizes) <= 2:
        either = sizes[0] == 2 and sizes[1] <= 2 and tokens[-2] in words
        orders = _YEAR_FIRST if sizes[0] == 4 else ("dmy", "ymd") if either else ("dmy",)
        return orders, (numbers[0], month, numbers[1])
    if sizes == [8] and not words:
        return _YEAR_FIRST, (numbers[0] // 10_000, numbers[0] // 100 % 100, numbers[0] % 100)
    if sizes == [6] and not words:
        return tuple(_ORDERS), (numbers[0] // 10_000, numbers[0] // 100 % 100, numbers[0] % 100)
    if re.fullmatch(r"\d{4}([-/]\d{2}|年\d{1,2}月)", text):
        return _YEAR_FIRST, (*numbers, 1)
    if len(sizes) == 3 and sizes[1] <= 2 and not re.search(r"[;|\t]|\d,\d", text):
        if sizes[2] <= 2 and (sizes[0] == 4 or _has_roc_year(text)):
            return _YEAR_FIRST, numbers
        if sizes[0] <= 2 and sizes[2] in (2, 4):
            return tuple(_ORDERS), numbers
    return None


def _has_roc_year(text: str) -> bool:
    match = _ROC_DATE.fullmatch(text)
    return bool(match and len(match[1]) == 3 and int(match[1]) < 150)


def _to_date(fields: Fields | None, order: str) -> date | None:
    if fields is None:
        return None
    named = dict(zip(order if order in fields[0] else fields[0][0], fields[1], strict=True))
    year = named["y"]
    if year < 100:  # Prices are history, so a two-digit year is not far in the future.
        year += 2000 if 2000 + year <= date.today().year + 1 else 1900
    try:
        return date(year, named["m"], named["d"]) if 1678 <= year <= 2261 else None
    except ValueError:
        return None


def _gaps_in_days(days: Times) -> Floats:
    known = days[~np.isnat(days)]
    return np.asarray(np.diff(known) / np.timedelta64(1, "D"), dtype=float)


def _is_ordered(days: Times) -> bool:
    steps = _gaps_in_days(days)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _on_month_edges(days: Times) -> bool:
    into_month = (days - days.astype("datetime64[M]")) / np.timedelta64(1, "D")
    return not ((into_month > 0) & (into_month < 27)).any()


def _ambiguity_error(text: str, readings: str, formats: Sequence[str]) -> InputError:
    return InputError(
        f"{text!r} could be {readings}, and no other date tells. "
        f"Give --date-format, such as {' or '.join(formats)}."
    )


def _format_for(text: str, order: str) -> str:
    """The --date-format that reads a text in an order."""
    if text.isdecimal():
        return "".join(f"%{letter}" for letter in order)
    letters = iter(order)

    def code(match: re.Match[str]) -> str:
        token = match[0]
        if not token.isdecimal() and not month_number(token):
            return token
        letter = next(letters, "d")
        if not token.isdecimal():
            return "%b" if len(token) == 3 else "%B"
        return "%Y" if len(token) == 4 else f"%{letter}"

    return re.sub(r"\d+|[^\W\d_]+", code, text)


def _resolve_year_position(days: dict[str, Times], text: str) -> list[str]:
    """With two-digit years, the field that changes from row to row is rarely the year."""
    pace = {
        o: np.median(np.abs(_gaps_in_days(d))) if len(_gaps_in_days(d)) else 0
        for o, d in days.items()
    }
    others = [order for order in days if order != "ymd"]
    if pace["ymd"] > min(pace[order] for order in others):
        return others
    if text.isdecimal():  # Dates are run together so that they sort, which puts the year first.
        return ["ymd"]
    if pace["ymd"] == min(pace[order] for order in others):
        return others
    # 20-Mar-12 is far more often day first. 20/03/12 is so only as yearly bars, on a month's edge.
    is_named = any(map(str.isalpha, text))
    if rivals := [
        o for o in others if _is_ordered(days[o]) and (is_named or _on_month_edges(days[o]))
    ]:
        formats = [_format_for(text, order) for order in ("ymd", rivals[0])]
        raise _ambiguity_error(text, "year first or year last", formats)
    return ["ymd"]


def _as_months(texts: Sequence[str]) -> Times | None:
    """202403, if every text is a year and a month."""
    if not all(re.fullmatch(r"(18|19|20)\d\d(0[1-9]|1[0-2])", text) for text in texts if text):
        return None
    months = [f"{text[:4]}-{text[4:]}" if text else "NaT" for text in texts]
    return np.array(months, "datetime64[M]").astype("datetime64[D]")


def read_days(texts: list[str]) -> tuple[Times, str]:
    """Distinct date texts, in the file's order, to days; and how they were read."""
    if any(map(_has_roc_year, texts)):
        western = [_ROC_DATE.sub(lambda m: f"{int(m[1]) + _ROC_YEAR_ZERO}{m[2]}", t) for t in texts]
        if all(map(_ROC_DATE.fullmatch, filter(date_fields, texts))):
            return read_days(western)[0], "years of the Republic of China"
    fields = [date_fields(text) for text in texts]
    unsure = {text: f[0] for text, f in zip(texts, fields, strict=True) if f and len(f[0]) > 1}
    orders = [order for order in _ORDERS if any(order in own for own in unsure.values())] or ["ymd"]
    days = {o: np.array([_to_date(f, o) for f in fields], dtype="datetime64[D]") for o in orders}
    if not unsure:
        return days["ymd"], "unambiguous"
    example = next(iter(unsure))
    failures = {order: int(np.isnat(days[order]).sum()) for order in orders}
    if (months := _as_months(texts)) is not None:
        if len(texts) <= 12 and failures["ymd"] == np.isnat(months).sum():
            raise _ambiguity_error(example, "a month or a day", ["%Y%m", "%y%m%d"])
        return months, "year and month"
    orders = [order for order in orders if failures[order] == min(failures.values())]
    if "ymd" in orders and len(orders) > 1:
        orders = _resolve_year_position({order: days[order] for order in orders}, example)
    if len(orders) > 1 and np.array_equal(days["dmy"], days["mdy"], equal_nan=True):
        orders = ["dmy"]
    if len(orders) > 1 and all("." in text for text in unsure):
        orders = ["dmy"]  # No country writes month.day.year with dots.
    if len(orders) > 1:
        steps = {order: np.abs(_gaps_in_days(np.sort(days[order]))) for order in orders}
        even = [
            o for o in orders if len(steps[o]) > 12 and steps[o].max() <= 5 * np.median(steps[o])
        ]
        if len(even) != 1:
            raise _ambiguity_error(
                example, "day first or month first", [_format_for(example, o) for o in orders]
            )
        orders = even
    return days[orders[0]], _ORDERS[orders[0]]


def settled_format(text: str, others: Sequence[str]) -> str | None:
    """The format of a date that could be day or month first, if the other dates tell."""
    with suppress(InputError):
        how, fields = read_days(list(others))[1], date_fields(text)
        if fields and len(fields[0]) > 1:
            return next((_format_for(text, o) for o, said in _ORDERS.items() if said == how), None)
    return None


def are_six_digit_days(values: Floats) -> bool:
    """Whether numbers are 240304 or 202403, and not Excel's serials.

    Stored as a number, 040304 has lost its zero. But serials do not keep to 31 of each hundred.
    """
    known = np.unique(values[np.isfinite(values)])
    if not len(known) or known[-1] >= 1e6 or (known % 1).any():
        return False
    month, day = known // 100 % 100, known % 100
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(known[-1] >= 1e5 or (len(known) > 31 and valid.all()))
