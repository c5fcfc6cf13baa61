"""Date columns to clock times, from text, numbers or typed values."""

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
from kalmanbt.feeds._price_series import localise, named_zone
from kalmanbt.feeds.files._date_order import Times, are_six_digit_days, date_fields, read_days
from kalmanbt.feeds.files._numbers import is_text, parse_numbers, sample_cells
from kalmanbt.numerics import Bools, Floats, Ints

_MICROSECONDS = "datetime64[us]"
_DAY = 86_400e6
_ISO = re.compile(r"\s*\d{4}-\d\d-\d\d")
_CLOCK = r"\d{1,2}:\d{2}(?::\d{2}(?:[.,]\d+)?)?(?:\s?[AaPp]\.?[Mm]\.?)?"
_PLACE = r"[A-Z][A-Za-z]+(?:/[A-Za-z_-]+)+|Japan|Hongkong|Singapore|Israel"
_ZONE = rf"Z|(?:UTC|GMT)?\s?[-+]\d{{2}}(?::?\d{{2}})?(?:\[.*\])?|{_PLACE}|[A-Z]{{2,4}}"
_PARTS = rf"^['\s]*(?P<day>.*?)(?:[T\s,]+(?P<clock>{_CLOCK})\s*(?P<zone>{_ZONE})?)?\s*$"
# Times with no colons, after a date that is sure to have ended.
_RUN_TOGETHER = (
    (r"^(\d{8}|\d{6}|\d{4}-\d\d-\d\d)[T _-]+(\d\d)(\d\d)(\d\d)(\D|$)", r"\1 \2:\3:\4\5"),
    (r"^(\d{8}|\d{6}|\d{4}-\d\d-\d\d)[T _-]+(\d\d)(\d\d)(\D|$)", r"\1 \2:\3\4"),
)


@dataclass(frozen=True)
class Timestamps:
    """Clock times as written, NaT where there is none, and their offsets from UTC if known."""

    clock: Times
    offset: NDArray[np.timedelta64] | None
    how: str

    def take(self, rows: slice | Bools | Ints) -> "Timestamps":
        return Timestamps(
            self.clock[rows], None if self.offset is None else self.offset[rows], self.how
        )


def looks_like_date(cell: str) -> bool:
    for pattern, spelt_out in _RUN_TOGETHER:
        cell = re.sub(pattern, spelt_out, cell)
    parts = re.match(_PARTS, cell) if 6 <= len(cell) <= 60 else None
    if parts is None or (parts["day"].isdecimal() and not parts["clock"]):
        return False
    # A year and an extra number would also pass for a date once split on the wrong delimiter.
    return date_fields(parts["day"]) is not None and not re.search(r"[;|\t]|\d,\d{1,3}$", cell)


def is_in_format(cell: str, date_format: str | None) -> bool:
    try:
        return bool(date_format and datetime.strptime(cell, date_format))
    except (ValueError, re.error):
        return False


def looks_like_time(cell: str) -> bool:
    return bool(re.fullmatch(_CLOCK, cell.strip()))


def looks_like_numeric_date(cell: str) -> bool:
    return bool(
        re.fullmatch(
            r"-?\d{8,19}(\.\d+)?|\d\d[0-3]\d[0-3]\d|[0-3]\d[0-3]\d{3}|(18|19|20)\d{4}|"
            r"[1-6]\d{4}([.,]\d+)?|\d\.\d{9,}[eE]\+?\d\d",
            cell,
        )
    )


def _clock_microseconds(text: str) -> float:
    if not text:
        return 0.0
    if re.fullmatch(r"\d{1,6}", text):  # 093000, perhaps without its leading zero
        text = ":".join(re.findall("..", text.zfill(6 if len(text) != 4 else 4)))
    if not re.fullmatch(_CLOCK, text):
        return np.nan
    numbers = map(float, re.findall(r"\d+(?:\.\d+)?", text.replace(",", ".")))
    hour, minute, second, *_ = *numbers, 0
    if half := re.search("[ap]", text.lower()):
        hour = hour % 12 + (12 if half[0] == "p" else 0)
    return 1e6 * (3600 * hour + 60 * minute + second) if hour <= 24 and minute < 60 else np.nan


def _zone_microseconds(text: str) -> float:
    if offset := re.search(r"([-+])(\d\d):?(\d\d)?", text):
        return 60e6 * int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3] or 0))
    # Other abbreviations are not unique (CST, IST), so such times stay local.
    return 0.0 if text in ("Z", "UTC", "GMT") else np.nan


def distinct_texts(column: pa.ChunkedArray) -> tuple[list[str], Ints]:
    """Each distinct text is parsed once, however many rows repeat it."""
    encoded = pc.fill_null(column, "").combine_chunks().dictionary_encode()
    return [text.strip() for text in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()


def _parse_durations(
    column: pa.ChunkedArray, microseconds: Callable[[str], float]
) -> NDArray[np.timedelta64]:
    texts, rows = distinct_texts(column)
    values = np.array([microseconds(text) for text in texts]).round()
    return np.asarray(pd.to_timedelta(values, unit="us").to_numpy("timedelta64[us]")[rows])


def _utc_offsets(zones: pa.ChunkedArray, times: Times) -> NDArray[np.timedelta64]:
    offsets = _parse_durations(zones, _zone_microseconds)
    names, rows = distinct_texts(zones)
    for number, name in enumerate(names):
        if re.fullmatch(_PLACE, name) and (own := (rows == number) & ~np.isnat(times)).any():
            clock = pd.DatetimeIndex(times[own])
            offsets[own] = clock - localise(clock, named_zone(name, "The zone")).tz_convert(None)
    return offsets


def _from_text(column: pa.ChunkedArray, date_format: str | None) -> Timestamps:
    for pattern, spelt_out in () if date_format else _RUN_TOGETHER:
        if any(re.match(pattern, cell) for cell in sample_cells(column, 5)):
            column = pc.replace_substring_regex(column, pattern, spelt_out)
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
        days, how = read_days(texts)
    times = days.astype(_MICROSECONDS)[rows] + _parse_durations(clock, _clock_microseconds)
    offset = _utc_offsets(zone, times)
    return Timestamps(times, None if np.isnat(offset[~np.isnat(times)]).any() else offset, how)


def _from_numbers(values: Floats, kind: str | None) -> Timestamps:
    size = np.abs(values)
    typical = np.median(size[np.isfinite(size)]) if np.isfinite(size).any() else 0.0
    if kind is None and typical < 1e6 and are_six_digit_days(values):
        return _from_text(_as_digits(values), None)
    if kind is None and 1.7e7 < typical < 2.2e7 and np.nanmax(values) < 2.2e7:
        return _from_text(_as_digits(values), None)
    if kind is None and (1.98e11 < typical < 2.1e11 or 1.9e13 < typical < 2.1e13):
        return _from_text(_as_digits(values), "%Y%m%d%H%M%S" if typical > 1e13 else "%Y%m%d%H%M")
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
    return Timestamps(np.where(valid, times, np.datetime64("NaT", "us")), offset, how)


def _as_digits(values: Floats) -> pa.ChunkedArray:
    whole = pa.array(np.nan_to_num(values).astype(np.int64), mask=np.isnan(values))
    return pa.chunked_array([pc.utf8_lpad(whole.cast(pa.string()), 6, "0")])


def _from_times(column: pa.ChunkedArray) -> Timestamps:
    if not getattr(column.type, "tz", None):
        return Timestamps(
            column.cast(pa.timestamp("us"), safe=False).to_numpy(), None, "ISO 8601 or typed"
        )
    moments = pd.DatetimeIndex(column.to_pandas())
    clock = moments.tz_localize(None).to_numpy(_MICROSECONDS)
    return Timestamps(clock, clock - moments.tz_convert(None).to_numpy(_MICROSECONDS), "typed")


def _parse_column(column: pa.ChunkedArray, date_format: str | None) -> Timestamps:
    if pa.types.is_temporal(column.type):
        return _from_times(column)
    # The option is for all of a command's files, and one with ISO dates has no need of it.
    cells = sample_cells(column, 20) if date_format else []
    if cells and all(_ISO.match(cell) for cell in cells) and not str(date_format).startswith("%Y-"):
        date_format = None
    if date_format not in (None, "unix", "excel"):
        text = column if is_text(column) else _as_digits(parse_numbers(column, ".")[0])
        return _from_text(text, date_format)
    cells = sample_cells(column, 20)
    numbers = sum(bool(re.fullmatch(r"\s*-?\d+([.,]\d+([eE].*)?)?\s*", cell)) for cell in cells)
    if not date_format and is_text(column) and any(re.fullmatch(r"0\d{5}", c) for c in cells):
        return _from_text(column, None)
    if date_format or not is_text(column) or 2 * numbers > len(cells):
        comma = any("," in cell for cell in cells)
        return _from_numbers(parse_numbers(column, "," if comma else ".")[0], date_format)
    try:
        return Timestamps(column.cast(pa.timestamp("us")).to_numpy(), None, "ISO 8601")
    except pa.ArrowInvalid:
        return _from_text(column, None)


def parse_dates(
    column: pa.ChunkedArray, time_column: pa.ChunkedArray | None, date_format: str | None
) -> Timestamps:
    """`time_column`, if there is one, is added to dates that have no time of their own."""
    stamps = _parse_column(column, date_format)
    known = stamps.clock[~np.isnat(stamps.clock)] if time_column is not None else None
    if time_column is None or known is None or (known != known.astype("datetime64[D]")).any():
        return stamps
    clock = stamps.clock + _parse_durations(time_column.cast(pa.string()), _clock_microseconds)
    return Timestamps(clock, stamps.offset, stamps.how)
