"""A table to validated price series: parse, split by symbol, sort, and account for every row."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanbt import InputError, listing
from kalmanbt.feeds._currency import canonical
from kalmanbt.feeds._frequency import instants
from kalmanbt.feeds._price_series import FIELDS, REAL_CLOSE, Flaw, PriceSeries, stamp
from kalmanbt.feeds.files._actions import (
    Actions,
    action_columns,
    apply_actions,
    extract_action_cells,
    parse_actions,
)
from kalmanbt.feeds.files._columns import Layout, Roles, find_layout
from kalmanbt.feeds.files._company_codes import CompanyCodes
from kalmanbt.feeds.files._currency_marks import column_currency
from kalmanbt.feeds.files._dates import Timestamps, distinct_texts, looks_like_date, parse_dates
from kalmanbt.feeds.files._local_time import bar_index, closing_hour, market_offsets
from kalmanbt.feeds.files._numbers import (
    decimal_mark,
    is_numeric,
    is_text,
    looks_like_number,
    parse_numbers,
    sample_cells,
)
from kalmanbt.feeds.files._side_by_side import split_tables
from kalmanbt.feeds.files._table import Table
from kalmanbt.feeds.files._vocabulary import marks_midpoints, meaning
from kalmanbt.numerics import Bools, Floats, Ints
from kalmanbt.settings import Reading

Rows = slice | Ints
# Errors by their rows.
Errors = dict[int, str]
_MOST_ERRORS = 10_000
_HEEDED = ("date_format", "decimal", "price_column")


def _price_columns(layout: Layout) -> list[int]:
    return [i for roles in layout.symbols.values() for role, i in roles.items() if role != "volume"]


def _choose_decimal(table: Table, layout: Layout) -> str:
    prices = _price_columns(layout)
    taken = {*prices, layout.date, layout.time, layout.symbol}
    dates = sample_cells(table.columns[layout.date], 3)
    continental = table.how.get("delimiter") == "semicolon" or any(
        re.match(r"\s*\d{1,2}\.\d{1,2}\.\d", cell) for cell in dates
    )
    others = [column for i, column in enumerate(table.columns) if i not in taken]
    return decimal_mark([table.columns[i] for i in prices[:40]], others[:40], continental)


def _undated(
    table: Table, layout: Layout, dated: Bools, date_format: str | None
) -> tuple[int, dict[str, str]]:
    """Rows without a date are blank, notes, or an error. Give the notes' count, and errors."""
    undated = np.flatnonzero(~dated)
    if not len(undated):
        return 0, {}
    last_bar = np.flatnonzero(dated)[-1] if dated.any() else len(dated)
    columns = [table.columns[i].take(undated) for i in (layout.date, *_price_columns(layout))]
    blank = np.logical_and.reduce([c.is_null(nan_is_null=True).to_numpy() for c in columns])
    notes, errors = 0, dict[str, str]()
    for at in np.flatnonzero(~blank).tolist():
        date, *cells = (str(column[at].as_py() or "").strip() for column in columns)
        is_bar = undated[at] < last_bar or looks_like_date(date) or re.fullmatch(r"[\d\W]+", date)
        if is_bar and any(map(looks_like_number, cells)):
            how = f"in the format {date_format}" if date_format else "that fits the other rows"
            error = (
                f"line {table.first_line + undated[at]}: {date!r} is not a date {how}. "
                "Correct it, or give --date-format."
            )
            symbol = (
                None if layout.symbol is None else table.columns[layout.symbol][undated[at]].as_py()
            )
            # Many such rows show that the others were misread too.
            if not symbol or len(undated) - blank.sum() > 0.05 * len(dated) + 1:
                raise InputError(error)
            errors.setdefault(_label(str(symbol)).casefold(), error)
        else:
            notes += bool(date or any(cells))
    return notes, errors


def _label(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip(" '\t\0")


def _values(
    table: Table, layout: Layout, roles: Roles, mark: str, dated: Bools
) -> tuple[dict[str, Floats], Errors]:
    values, errors = {}, Errors()
    for role, i in roles.items():
        column = table.columns[i]
        if pa.types.is_temporal(column.type):
            raise InputError(f"column {layout.headers[i]!r} holds dates, not prices.")
        numbers, bad = parse_numbers(column, mark, suffixes=role == "volume")
        bad = [row for row in [*bad, *np.flatnonzero(np.isinf(numbers)).tolist()] if dated[row]]
        for row in bad if role != "volume" else ():
            errors.setdefault(
                row,
                f"line {table.first_line + row}: {column[row].as_py()!r} in column "
                f"{layout.headers[i] or i + 1!r} is not a finite number with the decimal mark "
                f"{mark!r}. Correct it, or give --decimal.",
            )
            if len(errors) > _MOST_ERRORS:
                raise InputError(errors[min(errors)])
        values[role] = numbers
    return values, errors


def _decimal(table: Table, layout: Layout, given: str | None) -> tuple[str, tuple[str, ...]]:
    """The option is for all files of a command, so it yields where one plainly has the other."""
    if given is None:
        return _choose_decimal(table, layout), ()
    other, prices = (
        {".": ",", ",": "."}[given],
        [table.columns[i] for i in _price_columns(layout)[:40]],
    )
    unread = [sum(len(parse_numbers(c[:500], mark)[1]) for c in prices) for mark in (given, other)]
    if unread[1] or 2 * unread[0] < min(len(table.columns[0]), 500):
        return given, ()
    return other, (f"its decimal mark is plainly {other!r}, so --decimal was not applied to it.",)


def _other_columns(table: Table, layout: Layout, owner: str, mark: str) -> dict[str, Floats]:
    """By header. A cell that is not a number is NaN."""
    return {
        layout.headers[i]: parse_numbers(table.columns[i], mark)[0]
        for i in layout.others.get(owner, ())
        if layout.headers[i] not in ("", *FIELDS)
        and (is_numeric(table.columns[i]) or pa.types.is_boolean(table.columns[i].type))
    }


def _adjust(values: dict[str, Floats], keeps_real: bool) -> dict[str, Floats]:
    """Prefer the adjusted close, and scale open, high and low to match it."""
    adjusted = values.pop("adjusted", None)
    if adjusted is None or ("close" in values and np.isnan(adjusted).all()):
        return values
    if "close" not in values:  # The factor is unknown, so the other prices cannot be matched.
        return {"close": adjusted} | {k: v for k, v in values.items() if k == "volume"}
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = adjusted / values["close"]
        scaled = {k: values[k] * factor for k in ("open", "high", "low") if k in values}
    return (
        values
        | scaled
        | {"close": adjusted}
        | ({REAL_CLOSE: values["close"]} if keeps_real else {})
    )


def _untraded(values: dict[str, Floats]) -> Bools | bool:
    """Some vendors write a suspended day as all zeros."""
    if not {"open", "volume"} <= set(values):
        return False
    zero = values["close"] == 0
    return zero & ~(values["open"] > 0) & ~(values["volume"] > 0) if zero.any() else False


def _in_order(bars: pd.DataFrame, symbol: str) -> tuple[pd.DataFrame, list[Flaw]]:
    if not bars.index.is_monotonic_increasing:
        bars = bars.sort_index(kind="stable")
    times, flaws = instants(bars.index), list[Flaw]()
    repeats = np.flatnonzero(times[1:] == times[:-1]) + 1
    if not len(repeats):
        return bars, flaws
    for field in bars.columns.intersection(FIELDS[:4], sort=False)[::-1]:
        first, second = bars[field].to_numpy()[repeats - 1], bars[field].to_numpy()[repeats]
        # Closes must match. Vendors repeat a bar with its other prices rounded differently.
        tolerance = (1e-12 if field == "close" else 1e-4) * np.abs(first)
        for at in np.flatnonzero(np.abs(first - second) > tolerance):
            message = (
                f"{symbol} has two rows for {stamp(bars.index[repeats[at]])} with different "
                f"prices ({field} {first[at]:g} and {second[at]:g}). Remove one; if they are "
                "different assets, head their column 'symbol'."
            )
            flaws.append(Flaw(message, bars.index[repeats[at] : repeats[at] + 1]))
            if len(flaws) > _MOST_ERRORS:  # The rest go for any dates.
                return bars[~bars.index.duplicated()], [flaws[0]._replace(dates=bars.index[:0])]
    return bars[~bars.index.duplicated()], flaws


def _groups(table: Table, layout: Layout, dated: Bools) -> Iterator[tuple[str, Rows]]:
    """Each symbol of a long table with its rows, or all rows under no name."""
    if layout.symbol is None:
        yield "", slice(None) if dated.all() else np.flatnonzero(dated)
        return
    texts, text_of_row = distinct_texts(table.columns[layout.symbol].cast(pa.string()))
    labels = [_label(text) for text in texts]
    # One symbol typed in two cases goes by its first spelling.
    first: dict[str, int] = {}
    codes = np.array([first.setdefault(label.casefold(), at) for at, label in enumerate(labels)])
    rows = np.flatnonzero(dated)
    groups = pd.Series(rows).groupby(codes[text_of_row[rows]]).indices
    for code, at in groups.items():
        if not labels[code] and len(groups) > 1:
            raise InputError(f"line {table.first_line + rows[at[0]]} has no symbol. Fill it in.")
        yield labels[code], rows[at]


def _series(
    symbol: str,
    stamps: Timestamps,
    values: dict[str, Floats],
    actions: Actions | None,
    reading: Reading,
) -> PriceSeries | None:
    """`actions` is None where the prices are adjusted already."""
    missing, untraded = np.isnan(values["close"]), _untraded(values)
    keep = ~(missing | untraded)
    if not keep.any():
        return None
    rows = slice(None) if keep.all() else keep
    index, notes = bar_index(stamps.take(rows), reading.timezone)
    names = [*(f for f in FIELDS if f in values), *(name for name in values if name not in FIELDS)]
    kept = {name: values[name][rows] for name in names if not np.isnan(values[name]).all()}
    bars, flaws = _in_order(pd.DataFrame(kept, index=index, copy=False), symbol)
    action_rows = 0
    if actions:
        action_rows = int(np.sum(missing & np.isfinite(list(actions.values())).any(axis=0)))
    dropped = {
        "no price": int(missing.sum()) - action_rows,
        "dividend or split": action_rows,
        "no trading (all zero)": int(np.sum(untraded)),
        "exact duplicate": len(index) - len(bars),
    }
    if actions is not None and (actions or reading.adjust):
        dates = bar_index(stamps, reading.timezone)[0]
        if reading.real_close and reading.adjust:
            bars = bars.assign(**{REAL_CLOSE: bars["close"]})
        bars, more = apply_actions(symbol, bars, actions, dates, reading.adjust)
        notes += more
    zoned = ("timezone",) if stamps.offset is not None or index.tz is not None else ()
    return PriceSeries(
        symbol,
        bars,
        "",
        dropped=dropped,
        notes=notes,
        utc_offset=market_offsets(index, stamps.take(rows), reading.timezone),
        closes_at=closing_hour(stamps.take(rows), index),
        options=(*_HEEDED, *zoned, *(() if actions is None else ("adjust",))),
        flaws=tuple(flaws),
    )


def _unsign(values: dict[str, Floats], layout: Layout, roles: Roles) -> tuple[str, ...]:
    signed = [role for role, i in roles.items() if marks_midpoints(layout.headers[i])]
    midpoints = int(np.sum(values["close"] < 0)) if "close" in signed else 0
    for role in signed:
        values[role] = np.where(values[role] == 0, np.nan, np.abs(values[role]))
    note = f"{midpoints:,} prices with a minus sign were read as midpoints of bid and ask."
    return (note,) if midpoints else ()


def _currency(table: Table, layout: Layout, owner: str, rows: Rows) -> str | None:
    roles = layout.symbols[owner]
    for i in layout.others.get(owner, ()):
        if meaning(layout.headers[i])[0] == "currency" and is_text(table.columns[i]):
            texts, text_of_row = distinct_texts(table.columns[i])
            codes = {canonical(texts[at]) for at in np.unique(text_of_row[rows])} - {""}
            if codes:
                return " and ".join(sorted(codes))
    return column_currency(table, roles.get("close", roles.get("adjusted", 0)), owner)


def _columns_used(layout: Layout, used: Roles) -> str:
    chosen = {"date": layout.date, "time": layout.time, "symbol": layout.symbol} | used
    return ", ".join(
        f"{role} = {layout.headers[i] or f'column {i + 1}'}"
        for role, i in chosen.items()
        if i is not None
    )


def _row_flaws(
    errors: Errors, rows: Rows, count: int, dates_of: Callable[[Rows], pd.DatetimeIndex]
) -> list[Flaw]:
    if not errors:
        return []
    places = np.flatnonzero(np.isin(numbers := np.arange(count)[rows], list(errors)))
    dates = dates_of(rows) if len(places) else pd.DatetimeIndex([])
    return [Flaw(errors[int(numbers[at])], dates[at : at + 1]) for at in places]


def _companies(
    groups: Iterable[tuple[str, Rows]],
    identities: CompanyCodes,
    unnamed: str,
    dates_of: Callable[[Rows], pd.DatetimeIndex],
) -> Iterator[tuple[str, Rows, list[Flaw], tuple[str, ...]]]:
    """Each symbol, its flaws and notes. Companies that shared one also come under their codes."""
    for label, rows in groups:
        holders, symbol = identities.holders(rows), label or unnamed
        changes = list(identities.changes(symbol, {c: dates_of(own) for c, own in holders.items()}))
        if not (changes and identities.is_permanent):
            yield label, rows, [], tuple(said for said, _ in changes[:1])
            continue
        yield label, rows, [Flaw(*change) for change in changes], ()
        note = f"{symbol} stood for several companies, so each goes by its {identities.header}."
        yield from ((code, own, [], (note,)) for code, own in holders.items())


def _one_table(table: Table, name: str, reading: Reading) -> Iterator[PriceSeries]:
    layout = find_layout(table, reading.price_column)
    time = None if layout.time is None else table.columns[layout.time]
    stamps = parse_dates(table.columns[layout.date], time, reading.date_format)
    dated = ~np.isnat(stamps.clock)
    not_bars, bad_dates = _undated(table, layout, dated, reading.date_format)
    mark, overruled = _decimal(table, layout, reading.decimal)
    groups, identities = list(_groups(table, layout, dated)), CompanyCodes(table, layout)
    alone = len(groups) == len(layout.symbols) - len(layout.counts) == 1

    def dates_of(rows: Rows) -> pd.DatetimeIndex:
        return bar_index(stamps.take(rows), reading.timezone)[0]

    for owner, roles in layout.symbols.items():
        cells = action_columns(table, layout.headers, layout.others.get(owner, ()))
        values, errors = _values(table, layout, roles, mark, dated)
        if errors:  # Looking for dividends among the bars is slow, so only then.
            table, lifted = extract_action_cells(table, list(roles.values()))
            (values, errors), cells = _values(table, layout, roles, mark, dated), cells | lifted
        notes, actions = (
            table.notes + overruled + _unsign(values, layout, roles),
            parse_actions(cells, mark),
        )
        if layout.counts:
            notes += (f"{listing(sorted(layout.counts))}: counts, not prices; read only by name.",)
        others = _other_columns(table, layout, owner, mark) if reading.other_columns else {}
        for label, rows, holders, remarks in _companies(
            groups, identities, owner or name, dates_of
        ):
            own = {role: column[rows] for role, column in values.items()}
            used = {role: i for role, i in roles.items() if not np.isnan(own[role]).all()}
            series = _series(
                label or owner or name,
                stamps.take(rows),
                _adjust(own, reading.real_close)
                | {header: column[rows] for header, column in others.items()},
                None if "adjusted" in used else {kind: a[rows] for kind, a in actions.items()},
                reading,
            )
            flaws = _row_flaws(errors, rows, len(dated), dates_of) + holders
            flaws += [
                Flaw(bad_dates[key], pd.DatetimeIndex([]))
                for key in bad_dates.keys() & {label.casefold()}
            ]
            if series is None and flaws:  # It has no prices that could be asked for.
                series = PriceSeries(
                    label or owner or name, pd.DataFrame({"close": np.nan}, dates_of(rows)[:1]), ""
                )
                flaws = [flaws[0]._replace(dates=pd.DatetimeIndex([]))]
            if series is None:
                continue
            how = {
                "columns": _columns_used(layout, used),
                "dates": stamps.how,
                "decimal mark": mark,
            }
            own_notes, encoding = notes + remarks + series.notes, table.how.get("encoding", "")
            if "guessed" in encoding and not (label or owner).isascii():
                own_notes += (f"the encoding is {encoding}; if names look wrong, give --encoding.",)
            dropped = series.dropped | {"not a bar": not_bars}
            yield replace(
                series,
                how=table.how | how,
                dropped={why: count for why, count in dropped.items() if count},
                notes=own_notes,
                aliases=(name, name.split(".")[0]) if alone and owner not in layout.counts else (),
                currency=_currency(table, layout, owner, rows),
                by_name_only=owner in layout.counts or bool(holders),
                flaws=(*flaws, *series.flaws),
                options=(*series.options, *(n for n in ("encoding", "sheet") if n in table.how)),
            )


def assemble(table: Table, source: str, name: str, reading: Reading) -> list[PriceSeries]:
    """`name` is the symbol of a table that does not give one."""
    tables = split_tables(table, reading)
    found = [
        replace(
            series,
            source=source,
            notes=tuple(f"{source}: {note}" for note in series.notes),
            aliases=series.aliases if len(tables) == 1 else (),
        )
        for title, own, own_reading in tables
        for series in _one_table(own, title or name, own_reading)
    ]
    if not found:
        raise InputError("no row has both a date and a price.")
    if len(tables) > 1 and len({series.symbol for series in found}) < len(found):
        raise InputError(
            "tables stand side by side, each with its own dates, and no names tell them apart. "
            "Write each symbol above its table, or choose one with --price-column and the number "
            "of its close's column."
        )
    return found
