"""Date columns to clock times. Day-first or month-first is decided for the whole column."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kalmanbt._arrays import Floats
from kalmanbt._errors import InputError
from kalmanbt.feeds.files._numbers import is_text, parse_numbers, sample
from kalmanbt.feeds.files._vocabulary import month_number

Times = NDArray[np.datetime64]
_MICROSECONDS = "datetime64[us]"
_DAY = 86_400e6
_CLOCK = r"\d{1,2}:\d{2}(?::\d{2}(?:[.,]\d+)?)?(?:\s?[AaPp]\.?[Mm]\.?)?"
_ZONE = r"Z|(?:UTC|GMT)?\s?[-+]\d{2}(?::?\d{2})?|[A-Z]{2,4}"
_PARTS = rf"^['\s]*(?P<day>.*?)(?:[T\s,]+(?P<clock>{_CLOCK})\s*(?P<zone>{_ZONE})?)?\s*$"
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Stamps:
    """Clock times as written, NaT where there is none, and their offsets from UTC if known."""

    clock: Times
    offset: NDArray[np.timedelta64] | None
    how: str

    def take(self, rows: Any) -> "Stamps":
        return Stamps(
            self.clock[rows], None if self.offset is None else self.offset[rows], self.how
        )


def _fields(text: str) -> tuple[str, tuple[int, ...]] | None:
    """A date's three numbers and their order: "ymd", "dmy", or "" where it cannot tell."""
    tokens = re.findall(
        r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|[年月日년월일]", " ", text)
    )
    digits = [token for token in tokens if token.isdigit()]
    words = [token for token in tokens if not token.isdigit()]
    # The last month name: "mar." can be a weekday before it.
    month = next(filter(None, map(month_number, reversed(words))), None)
    numbers = tuple(int(token) for token in digits)
    sizes = [len(token) for token in digits]
    if len(words) > 3 or (len(words) > 1 and not month):
        return None
    if month and sizes == [4]:
        return "ymd", (numbers[0], month, 1)
    if month and len(sizes) == 2 and min(sizes) <= 2:
        return ("ymd" if sizes[0] == 4 else "dmy"), (numbers[0], month, numbers[1])
    if sizes == [8] and not words:
        return "ymd", (numbers[0] // 10_000, numbers[0] // 100 % 100, numbers[0] % 100)
    if re.fullmatch(r"\d{4}([-/]\d{2}|年\d{1,2}月)", text):
        return "ymd", (*numbers, 1)
    if len(sizes) == 3 and sizes[1] <= 2 and not re.search(r"[;|\t]|\d,\d", text):
        if sizes[0] == 4 and sizes[2] <= 2:
            return "ymd", numbers
        if sizes[0] <= 2 and sizes[2] in (2, 4):
            return "", numbers
    return None


def looks_like_date(cell: str) -> bool:
    parts = re.match(_PARTS, cell) if 6 <= len(cell) <= 60 else None
    if parts is None or (parts["day"].isdigit() and not parts["clock"]):
        return False
    # A year and an extra number would also pass for a date once split on the wrong delimiter.
    return _fields(parts["day"]) is not None and not re.search(r"[;|\t]|\d,\d{1,3}$", cell)


def looks_like_numeric_date(cell: str) -> bool:
    return bool(
        re.fullmatch(r"-?\d{8,19}(\.\d+)?|[1-6]\d{4}([.,]\d+)?|\d\.\d{9,}[eE]\+?\d\d", cell)
    )


def _day(fields: tuple[str, tuple[int, ...]] | None, order: str) -> date | None:
    if fields is None:
        return None
    named = dict(zip(fields[0] or order, fields[1], strict=True))
    year = named["y"]
    if year < 100:  # Prices are history, so a two-digit year is not far in the future.
        year += 2000 if 2000 + year <= date.today().year + 1 else 1900
    try:
        return date(year, named["m"], named["d"]) if 1678 <= year <= 2261 else None
    except ValueError:
        return None


def _steps(days: Times) -> Floats:
    known = days[~np.isnat(days)]
    return np.asarray(np.diff(known) / np.timedelta64(1, "D"), dtype=float)


def _calendar(texts: list[str]) -> tuple[Times, str]:
    """Distinct date texts, in the file's order, to days."""
    fields = [_fields(text) for text in texts]
    open_texts = [text for text, f in zip(texts, fields, strict=True) if f and not f[0]]
    orders = list(_ORDERS) if open_texts else ["ymd"]
    days = {o: np.array([_day(f, o) for f in fields], dtype="datetime64[D]") for o in orders}
    if not open_texts:
        return days["ymd"], "unambiguous"
    failures = {order: int(np.isnat(days[order]).sum()) for order in orders}
    orders = [order for order in orders if failures[order] == min(failures.values())]
    if "ymd" in orders and len(orders) > 1:
        # With two-digit years, the field that changes from row to row is not the year.
        pace = {o: np.median(np.abs(_steps(days[o]))) if len(texts) > 1 else 0 for o in orders}
        others = [order for order in orders if order != "ymd"]
        orders = ["ymd"] if pace["ymd"] < min(pace[order] for order in others) else others
    if len(orders) > 1 and np.array_equal(days["dmy"], days["mdy"], equal_nan=True):
        orders = ["dmy"]
    if len(orders) > 1 and all("." in text for text in open_texts):
        orders = ["dmy"]  # No country writes month.day.year with dots.
    if len(orders) > 1:
        steps = {order: np.abs(_steps(np.sort(days[order]))) for order in orders}
        even = [
            o for o in orders if len(steps[o]) > 12 and steps[o].max() <= 5 * np.median(steps[o])
        ]
        if len(even) != 1:
            raise InputError(
                f"{open_texts[0]!r} could be day first or month first, and no other date tells. "
                "Give --date-format, such as %d/%m/%Y or %m/%d/%Y."
            )
        orders = even
    return days[orders[0]], _ORDERS[orders[0]]


def _clock_microseconds(text: str) -> float:
    if not text:
        return 0.0
    if re.fullmatch(r"\d{1,6}", text):  # 093000, perhaps without its leading zero
        text = ":".join(re.findall("..", text.zfill(6 if len(text) != 4 else 4)))
    if not re.fullmatch(_CLOCK, text):
        return np.nan
    hour, minute, second = [*map(float, re.findall(r"\d+(?:\.\d+)?", text.replace(",", "."))), 0][
        :3
    ]
    if half := re.search("[ap]", text.lower()):
        hour = hour % 12 + 12 * (half[0] == "p")
    return 1e6 * (3600 * hour + 60 * minute + second) if hour <= 24 and minute < 60 else np.nan


def _zone_microseconds(text: str) -> float:
    if offset := re.search(r"([-+])(\d\d):?(\d\d)?", text):
        return 60e6 * int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3] or 0))
    # Other abbreviations are not unique (CST, IST), so such times stay local.
    return 0.0 if text in ("Z", "UTC", "GMT") else np.nan


def distinct_texts(column: Any) -> tuple[list[str], Any]:
    """Each distinct text is parsed once, however many rows repeat it."""
    encoded = pc.fill_null(column, "").combine_chunks().dictionary_encode()
    return [text.strip() for text in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()


def _durations(column: Any, microseconds: Any) -> NDArray[np.timedelta64]:
    texts, rows = distinct_texts(column)
    values = np.array([microseconds(text) for text in texts]).round()
    return np.asarray(pd.to_timedelta(values, unit="us").to_numpy("timedelta64[us]")[rows])


def _from_text(column: Any, date_format: str | None) -> Stamps:
    parts = pc.extract_regex(column, _PARTS)
    day, clock, zone = (pc.struct_field(parts, name) for name in ("day", "clock", "zone"))
    if date_format and re.search("%[HIMSfzXTc]", date_format):
        day, clock = column, pc.utf8_slice_codeunits(clock, 0, 0)
        if "%z" in date_format:
            date_format = date_format.replace("%z", "").strip()
            day = pc.replace_substring_regex(column, rf"\s*(?:{_ZONE})\s*$", "")
    texts, rows = distinct_texts(day)
    if date_format:
        try:
            days = pd.to_datetime(texts, format=date_format, errors="coerce").to_numpy(
                _MICROSECONDS
            )
        except (ValueError, re.error) as error:
            raise InputError(f"--date-format {date_format!r} is not valid: {error}") from None
        how = date_format
    else:
        days, how = _calendar(texts)
    times = days.astype(_MICROSECONDS)[rows] + _durations(clock, _clock_microseconds)
    offset = _durations(zone, _zone_microseconds)
    return Stamps(times, None if np.isnat(offset[~np.isnat(times)]).any() else offset, how)


def _from_numbers(values: Floats, kind: str | None) -> Stamps:
    size = np.abs(values)
    typical = np.median(size[np.isfinite(size)]) if np.isfinite(size).any() else 0.0
    if kind is None and 1.7e7 < typical < 2.2e7 and np.nanmax(values) < 2.2e7:
        return _from_text(_as_digits(values), None)
    if kind is None and (1.98e11 < typical < 2.1e11 or 1.9e13 < typical < 2.1e13):
        return _from_text(_as_digits(values), "%Y%m%d%H%M" + "%S" * bool(typical > 1e13))
    if kind == "excel" or (kind is None and 5_000 < typical < 100_000):
        ticks, offset, how = np.round((values - 25_569) * 86_400) * 1e6, None, "Excel serials"
    elif kind == "unix" or typical > 1e6:
        # Row by row, since some vendors change the unit midway. Dates near 1970 follow the rest.
        unit = np.where(size > 1e8, size, typical)
        scale = np.select([unit < 1e10, unit < 1e13, unit < 1e16], [1e6, 1e3, 1.0], 1e-3)
        ticks, offset, how = values * scale, np.zeros(len(values), "timedelta64[us]"), "Unix time"
    else:
        raise InputError("no column of dates was found. In pandas, use a DatetimeIndex.")
    valid = np.abs(ticks) < 100_000 * _DAY
    times = np.where(valid, ticks, 0).round().astype(np.int64).view(_MICROSECONDS)
    return Stamps(np.where(valid, times, np.datetime64("NaT")), offset, how)


def _as_digits(values: Floats) -> Any:
    whole = pa.array(np.nan_to_num(values).astype(np.int64), mask=np.isnan(values))
    return pa.chunked_array([whole.cast(pa.string())])


def _from_times(column: Any) -> Stamps:
    if not getattr(column.type, "tz", None):
        return Stamps(
            column.cast(pa.timestamp("us"), safe=False).to_numpy(), None, "ISO 8601 or typed"
        )
    moments = pd.DatetimeIndex(column.to_pandas())
    clock = moments.tz_localize(None).to_numpy(_MICROSECONDS)
    return Stamps(clock, clock - moments.tz_convert(None).to_numpy(_MICROSECONDS), "typed")


def _parse_column(column: Any, date_format: str | None) -> Stamps:
    if pa.types.is_temporal(column.type):
        return _from_times(column)
    if date_format not in (None, "unix", "excel"):
        text = column if is_text(column) else _as_digits(parse_numbers(column, ".")[0])
        return _from_text(text, date_format)
    cells = sample(column, 20)
    numbers = sum(bool(re.fullmatch(r"\s*-?\d+([.,]\d+([eE].*)?)?\s*", cell)) for cell in cells)
    if date_format or not is_text(column) or 2 * numbers > len(cells):
        comma = any("," in cell for cell in cells)
        return _from_numbers(parse_numbers(column, "," if comma else ".")[0], date_format)
    try:
        return Stamps(column.cast(pa.timestamp("us")).to_numpy(), None, "ISO 8601")
    except pa.ArrowInvalid:
        return _from_text(column, None)


def parse_dates(column: Any, time_column: Any, date_format: str | None) -> Stamps:
    """`time_column`, if there is one, is added to dates that have no time of their own."""
    stamps = _parse_column(column, date_format)
    known = stamps.clock[~np.isnat(stamps.clock)] if time_column is not None else None
    if known is None or (known != known.astype("datetime64[D]")).any():
        return stamps
    clock = stamps.clock + _durations(time_column.cast(pa.string()), _clock_microseconds)
    return Stamps(clock, stamps.offset, stamps.how)
