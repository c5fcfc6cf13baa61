"""Parse a column of dates into clock times, whether it holds text, numbers or typed values."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kalmanbt import InputError
from kalmanbt.feeds._price_series import localise, parse_timezone
from kalmanbt.feeds.files._date_order import Times, are_six_digit_days, date_fields, read_days
from kalmanbt.feeds.files._numbers import is_text, parse_numbers, sample_cells
from kalmanbt.numerics import Bools, Floats, Ints

_TIME_TYPE = "datetime64[us]"
_SECONDS_A_DAY = 86_400
_MICROSECONDS_A_DAY = 86_400e6
_EXCEL_SERIAL_OF_1970 = 25_569
_MAX_DAYS_FROM_1970 = 100_000

_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
_NUMBER = re.compile(r"\s*-?\d+([.,]\d+([eE].*)?)?\s*")
_CLOCK = r"\d{1,2}:\d{2}(?::\d{2}(?:[.,]\d+)?)?(?:\s?[AaPp]\.?[Mm]\.?)?"
_ZONE_NAME = r"[A-Z][A-Za-z]+(?:/[A-Za-z_-]+)+|Japan|Hongkong|Singapore|Israel"
_ZONE = rf"Z|(?:UTC|GMT)?\s?[-+]\d{{2}}(?::?\d{{2}})?(?:\[.*\])?|{_ZONE_NAME}|[A-Z]{{2,4}}"
_DAY_CLOCK_ZONE = rf"^['\s]*(?P<day>.*?)(?:[T\s,]+(?P<clock>{_CLOCK})\s*(?P<zone>{_ZONE})?)?\s*$"
# Patterns and replacements that put colons into a time, after a date that is sure to have ended.
_INSERT_COLONS = (
    (r"^(\d{8}|\d{6}|\d{4}-\d\d-\d\d)[T _-]+(\d\d)(\d\d)(\d\d)(\D|$)", r"\1 \2:\3:\4\5"),
    (r"^(\d{8}|\d{6}|\d{4}-\d\d-\d\d)[T _-]+(\d\d)(\d\d)(\D|$)", r"\1 \2:\3\4"),
)
_NUMERIC_DATE = (
    r"-?\d{8,19}(\.\d+)?|"  # 20240304, perhaps with a time, or Unix time
    r"\d\d[0-3]\d[0-3]\d|"  # 240304
    r"[0-3]\d[0-3]\d{3}|"  # 040324
    r"(18|19|20)\d{4}|"  # 202403
    r"[1-6]\d{4}([.,]\d+)?|"  # An Excel serial
    r"\d\.\d{9,}[eE]\+?\d\d"  # A long number in scientific notation
)


@dataclass(frozen=True)
class Timestamps:
    """A parsed column of dates, with one entry for each row.

    `clock` has the times as written, and NaT where a row has none. `offset` is clock time minus
    UTC, or None if that is not known. `read_as` tells the user which format was found.
    """

    clock: Times
    offset: NDArray[np.timedelta64] | None
    read_as: str

    def take(self, rows: slice | Bools | Ints) -> "Timestamps":
        """Select the timestamps of some rows."""
        offset = None if self.offset is None else self.offset[rows]
        return Timestamps(self.clock[rows], offset, self.read_as)


def looks_like_date(cell: str) -> bool:
    """Whether a cell has the form of a date, perhaps with a time. A bare number does not count."""
    for pattern, replacement in _INSERT_COLONS:
        cell = re.sub(pattern, replacement, cell)
    if not 6 <= len(cell) <= 60:
        return False

    parts = re.match(_DAY_CLOCK_ZONE, cell)
    if parts is None or (parts["day"].isdecimal() and not parts["clock"]):
        return False
    # A year and an extra number would also pass for a date once split on the wrong delimiter.
    return date_fields(parts["day"]) is not None and not re.search(r"[;|\t]|\d,\d{1,3}$", cell)


def is_in_format(cell: str, date_format: str | None) -> bool:
    """Whether a cell is a date in a `strptime` format. No cell fits a missing or invalid format."""
    try:
        return bool(date_format and datetime.strptime(cell, date_format))
    except (ValueError, re.error):
        return False


def looks_like_time(cell: str) -> bool:
    """Whether a cell is a time of day with colons, such as 9:30 or 04:00:00 PM."""
    return bool(re.fullmatch(_CLOCK, cell.strip()))


def looks_like_numeric_date(cell: str) -> bool:
    """Whether a bare number could be a date, such as 20240304, Unix time or an Excel serial."""
    return bool(re.fullmatch(_NUMERIC_DATE, cell))


def _clock_microseconds(text: str) -> float:
    """Parse a time of day as microseconds after midnight: 0 if empty, and NaN if unreadable."""
    if not text:
        return 0.0
    if re.fullmatch(r"\d{1,6}", text):  # 0930, or 093000 perhaps without its leading zero
        digits = text if len(text) == 4 else text.zfill(6)
        text = ":".join(re.findall("..", digits))
    if not re.fullmatch(_CLOCK, text):
        return np.nan

    hour, minute, *seconds = map(float, re.findall(r"\d+(?:\.\d+)?", text.replace(",", ".")))
    second = seconds[0] if seconds else 0
    if am_or_pm := re.search("[ap]", text.lower()):
        hour = hour % 12 + (12 if am_or_pm[0] == "p" else 0)
    if hour > 24 or minute >= 60:
        return np.nan
    return 1e6 * (3600 * hour + 60 * minute + second)


def _zone_microseconds(text: str) -> float:
    """Parse a zone such as -05:00 or Z as microseconds ahead of UTC. A zone's name gives NaN."""
    if offset := re.search(r"([-+])(\d\d):?(\d\d)?", text):
        sign = -1 if offset[1] == "-" else 1
        minutes = 60 * int(offset[2]) + int(offset[3] or 0)
        return 60e6 * sign * minutes
    # Other abbreviations are not unique (CST, IST), so such times stay local.
    return 0.0 if text in ("Z", "UTC", "GMT") else np.nan


def distinct_texts(column: pa.ChunkedArray) -> tuple[list[str], Ints]:
    """Return a column's distinct texts, stripped, and for each row the index of its text.

    A text then needs parsing only once, however many rows repeat it. A blank cell's text is empty.
    """
    encoded = pc.fill_null(column, "").combine_chunks().dictionary_encode()
    return [text.strip() for text in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()


def _parse_durations(
    column: pa.ChunkedArray, to_microseconds: Callable[[str], float]
) -> NDArray[np.timedelta64]:
    """Parse a column of text into a duration for each row, which is NaT where it is unreadable."""
    texts, text_of_row = distinct_texts(column)
    microseconds = np.array([to_microseconds(text) for text in texts]).round()
    durations = pd.to_timedelta(microseconds, unit="us").to_numpy("timedelta64[us]")
    return np.asarray(durations[text_of_row])


def _utc_offsets(zones: pa.ChunkedArray, times: Times) -> NDArray[np.timedelta64]:
    """Find each row's offset from UTC, from a zone such as +09:00 or Asia/Tokyo. NaT is unknown."""
    offsets = _parse_durations(zones, _zone_microseconds)
    names, name_of_row = distinct_texts(zones)
    for number, name in enumerate(names):
        if not re.fullmatch(_ZONE_NAME, name):
            continue
        in_zone = (name_of_row == number) & ~np.isnat(times)
        if in_zone.any():
            clock = pd.DatetimeIndex(times[in_zone])
            zone = parse_timezone(name, "The zone")
            offsets[in_zone] = clock - localise(clock, zone).tz_convert(None)
    return offsets


def _parse_in_format(texts: list[str], date_format: str) -> Times:
    """Parse dates in the format that --date-format gives, with NaT for those that do not fit."""
    try:
        times: Times = pd.to_datetime(texts, format=date_format, errors="coerce").to_numpy(
            _TIME_TYPE
        )
    except (ValueError, re.error) as error:
        raise InputError(f"--date-format {date_format!r} is not valid: {error}") from None
    return times


def _from_text(column: pa.ChunkedArray, date_format: str | None) -> Timestamps:
    """Parse dates written as text, each of which may be followed by a time of day and a zone."""
    if not date_format:
        for pattern, replacement in _INSERT_COLONS:
            if any(re.match(pattern, cell) for cell in sample_cells(column, 5)):
                column = pc.replace_substring_regex(column, pattern, replacement)

    parts = pc.extract_regex(column, _DAY_CLOCK_ZONE)
    day = pc.struct_field(parts, "day")
    clock = pc.struct_field(parts, "clock")
    zone = pc.struct_field(parts, "zone")
    if date_format and re.search("%[HIMSfzXTc]", date_format):
        # The format reads the time of day too, so none is left to add.
        day = column
        clock = pc.utf8_slice_codeunits(clock, 0, 0)
        if "%z" in date_format:
            date_format = date_format.replace("%z", "").strip()
            day = pc.replace_substring_regex(column, rf"\s*(?:{_ZONE})\s*$", "")

    texts, text_of_row = distinct_texts(day)
    if date_format:
        days = _parse_in_format(texts, date_format)
        read_as = date_format
    else:
        days, read_as = read_days(texts)

    times = days.astype(_TIME_TYPE)[text_of_row] + _parse_durations(clock, _clock_microseconds)
    offset = _utc_offsets(zone, times)
    lacks_zones = np.isnat(offset[~np.isnat(times)]).any()
    return Timestamps(times, None if lacks_zones else offset, read_as)


def _as_digits(values: Floats) -> pa.ChunkedArray:
    """Write numbers as text of six digits or more, to restore the leading zero of 040324."""
    whole = pa.array(np.nan_to_num(values).astype(np.int64), mask=np.isnan(values))
    return pa.chunked_array([pc.utf8_lpad(whole.cast(pa.string()), 6, "0")])


def _from_numbers(values: Floats, date_format: str | None) -> Timestamps:
    """Parse dates written as numbers: digits such as 20240304, Excel serials or Unix time.

    `date_format` is "excel", "unix", or None to tell by the numbers' typical size.
    """
    size = np.abs(values)
    typical = np.median(size[np.isfinite(size)]) if np.isfinite(size).any() else 0.0

    if date_format is None:
        if typical < 1e6 and are_six_digit_days(values):
            return _from_text(_as_digits(values), None)
        if 1.7e7 < typical < 2.2e7 and np.nanmax(values) < 2.2e7:  # YYYYMMDD, from 1700 to 2199
            return _from_text(_as_digits(values), None)
        if 1.98e11 < typical < 2.1e11:
            return _from_text(_as_digits(values), "%Y%m%d%H%M")
        if 1.9e13 < typical < 2.1e13:
            return _from_text(_as_digits(values), "%Y%m%d%H%M%S")

    if date_format == "excel" or (date_format is None and 5_000 < typical < 100_000):
        microseconds = np.round((values - _EXCEL_SERIAL_OF_1970) * _SECONDS_A_DAY) * 1e6
        offset = None
        read_as = "Excel serials"
    elif date_format == "unix" or typical > 1e6:
        # The unit is seconds, milliseconds, microseconds or nanoseconds. It is chosen row by row,
        # since some vendors change it midway. Dates near 1970 follow the rest.
        magnitude = np.where(size > 1e8, size, typical)
        microseconds_a_unit = np.select(
            [magnitude < 1e10, magnitude < 1e13, magnitude < 1e16], [1e6, 1e3, 1.0], 1e-3
        )
        microseconds = values * microseconds_a_unit
        offset = np.zeros(len(values), "timedelta64[us]")
        read_as = "Unix time"
    else:
        raise InputError("no column of dates was found. In pandas, use a DatetimeIndex.")

    is_valid = np.abs(microseconds) < _MAX_DAYS_FROM_1970 * _MICROSECONDS_A_DAY
    times = np.where(is_valid, microseconds, 0).round().astype(np.int64).view(_TIME_TYPE)
    return Timestamps(np.where(is_valid, times, np.datetime64("NaT", "us")), offset, read_as)


def _from_typed(column: pa.ChunkedArray) -> Timestamps:
    """Convert a column that Arrow already holds as dates or timestamps, with or without a zone."""
    if not getattr(column.type, "tz", None):
        clock = column.cast(pa.timestamp("us"), safe=False).to_numpy()
        return Timestamps(clock, None, "ISO 8601 or typed")

    moments = pd.DatetimeIndex(column.to_pandas())
    clock = moments.tz_localize(None).to_numpy(_TIME_TYPE)
    offset = clock - moments.tz_convert(None).to_numpy(_TIME_TYPE)
    return Timestamps(clock, offset, "typed")


def _parse_column(column: pa.ChunkedArray, date_format: str | None) -> Timestamps:
    """Parse a column of dates as typed values, numbers or text, whichever it holds."""
    if pa.types.is_temporal(column.type):
        return _from_typed(column)

    cells = sample_cells(column, 20)
    # The option is for all of a command's files, and one with ISO dates has no need of it.
    is_iso = bool(cells) and all(map(_ISO_DATE.match, cells))
    if date_format and is_iso and not date_format.startswith("%Y-"):
        date_format = None
    if date_format not in (None, "unix", "excel"):
        text = column if is_text(column) else _as_digits(parse_numbers(column, ".")[0])
        return _from_text(text, date_format)

    if not date_format and is_text(column) and any(re.fullmatch(r"0\d{5}", cell) for cell in cells):
        return _from_text(column, None)  # A leading zero shows that 040324 is no serial.

    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    if date_format or not is_text(column) or 2 * len(numbers) > len(cells):
        mark = "," if any("," in cell for cell in cells) else "."
        return _from_numbers(parse_numbers(column, mark)[0], date_format)

    try:
        return Timestamps(column.cast(pa.timestamp("us")).to_numpy(), None, "ISO 8601")
    except pa.ArrowInvalid:
        return _from_text(column, None)


def parse_dates(
    column: pa.ChunkedArray, time_column: pa.ChunkedArray | None, date_format: str | None
) -> Timestamps:
    """Parse a column of dates, and add any `time_column` if none of them has a time of its own.

    `date_format` is a `strptime` format, "unix", "excel", or None to work the format out.
    """
    stamps = _parse_column(column, date_format)
    if time_column is None:
        return stamps

    known = stamps.clock[~np.isnat(stamps.clock)]
    has_times = (known != known.astype("datetime64[D]")).any()
    if has_times:
        return stamps

    clock = stamps.clock + _parse_durations(time_column.cast(pa.string()), _clock_microseconds)
    return Timestamps(clock, stamps.offset, stamps.read_as)
