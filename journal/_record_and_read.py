"""`journal record` enters an event by hand, and `journal read` previews a broker's export."""

import math
from contextlib import suppress
from typing import Unpack

import pandas as pd

from kalmanbt import InputError, join_names, reject_unknown
from kalmanbt.brokers import (
    SymbolMap,
    SymbolMatcher,
    extract_activity,
    extract_positions,
    parse_symbol_map,
    read_statement,
)
from kalmanbt.feeds import REAL_CLOSE, Data, Progress, format_moment, parse_date_span
from kalmanbt.feeds.files import path_in_errors
from kalmanbt.journal._chain import LEAST_VISIBLE_SPLIT, SAME_EVENT, shows_split
from kalmanbt.journal._database import transaction
from kalmanbt.journal._facts import DAY_PART, ENTRY, Adjustment, Records
from kalmanbt.journal._stored_prices import unpack_bars
from kalmanbt.reports import Report
from kalmanbt.reports.pages import entry_report, export_report
from kalmanbt.research.inputs import PricesOptions, Symbol, document_options, load
from kalmanbt.settings import DataSettings, options_of
from kalmanbt.storage import File, expand_path

# One symbol's amount, as "KO=2", ("KO", 2) or {"KO": 2}.
PerSymbol = str | tuple[str, float] | dict[str, float] | None
_EXAMPLES = {"deposit": "20000 or -500", "split": "KO=2 or KO=1:10", "dividend": "KO=0.44"}
_LARGEST_AMOUNT = 1e15


def _parse_entry(kind: str, given: object) -> tuple[str, float]:
    """Read the value of --deposit, --split or --dividend as a symbol and an amount.

    A deposit's symbol is empty. A split's amount may be written as a ratio: NEW:OLD or NEW/OLD.
    """
    if isinstance(given, dict) and len(given) == 1:
        [given] = given.items()
    text = "=".join(map(str, given)) if isinstance(given, tuple) else str(given)
    symbol, _, number = text.rpartition("=")
    numerator, _, denominator = number.replace("/", ":").partition(":")

    with suppress(ValueError, ZeroDivisionError):
        amount = float(numerator)
        if kind == "deposit":
            is_valid = not symbol and not denominator and amount != 0
        elif kind == "dividend":
            is_valid = bool(symbol) and not denominator and amount >= 0
        else:
            if denominator:
                amount /= float(denominator)
            is_valid = bool(symbol) and amount > 0
        if is_valid and math.isfinite(amount) and abs(amount) < _LARGEST_AMOUNT:
            return symbol.strip(), amount
    raise InputError(f"--{kind} is written as {_EXAMPLES[kind]}; got {given!r}.")


def _require_plausible(entry: Adjustment, bars: pd.DataFrame, records: Records) -> None:
    """Refuse a dividend or a split that the symbol's stored prices contradict.

    A dividend must be below the price. A split on a date that is stored must show in the prices,
    or it would make money.
    """
    symbol = entry["symbol"]
    date = pd.Timestamp(entry["date"])
    closes = bars[REAL_CLOSE].tz_localize(None)
    if entry["kind"] == "dividend":
        close_before = closes.asof(date - pd.Timedelta(seconds=1))
        if entry["amount"] >= close_before:
            raise InputError(
                f"--dividend is for each share, and this is more than {symbol}'s price."
            )
        return

    is_found_nearby = any(
        found["symbol"] == symbol
        and found["kind"] in ("split", "dividend")
        and abs(pd.Timestamp(found["date"]).tz_localize(None) - date) <= SAME_EVENT
        for found in records.found_in_prices
    )
    bar = int(closes.index.searchsorted(date))
    is_still_to_come = bar == len(closes)
    if is_still_to_come or is_found_nearby or abs(math.log(entry["amount"])) < LEAST_VISIBLE_SPLIT:
        return
    if not shows_split(closes.iloc[bar] / closes.iloc[bar - 1], entry["amount"]):
        raise InputError(
            f"{symbol} went from {closes.iloc[bar - 1]:g} to {closes.iloc[bar]:g} on "
            f"{format_moment(closes.index[bar])}, which is no such split. Give its ex-date."
        )


@document_options
def record(
    file: File,
    *,
    date: object = None,
    deposit: float | str | None = None,
    split: PerSymbol = None,
    dividend: PerSymbol = None,
    progress: Progress | None = None,
) -> Report:
    """Enter a deposit, or a split or dividend that the prices do not show.

    It counts from the first bar on or after its date. A split or dividend replaces any other
    of the same symbol and date, and one that the prices showed within a week.

    Example:
        journal.record("ko.journal", date="2022-09-15", deposit=20_000)

    Args:
        file: The journal's file.
    """
    given = {"deposit": deposit, "split": split, "dividend": dividend}
    given = {kind: value for kind, value in given.items() if value is not None}
    if len(given) != 1 or date is None:
        raise InputError("Give --date, and one of --deposit, --split and --dividend.")
    [(kind, value)] = given.items()
    start, end = parse_date_span(str(date), "date")
    if end - start > pd.Timedelta(days=1):
        raise InputError(f"--date must be a day, such as 2020-12-31; got {date!r}.")
    symbol, amount = _parse_entry(kind, value)

    path = expand_path(file)
    with transaction(path, writes=True) as database:
        records = Records.of(database.read_rows())
        opened = records.evenings[0]["date"][DAY_PART]
        when = format_moment(start.tz_localize(None))
        # A deposit may be on the day of opening. A split or dividend then came before the close.
        if when[DAY_PART] < opened or (symbol and when == opened):
            raise InputError(
                f"The journal was opened at the close of {opened}, so {when} is too early."
            )

        entry = Adjustment(date=when, kind=kind, symbol=symbol, amount=amount)
        if symbol:
            bars = unpack_bars(records)
            entry["symbol"] = SymbolMatcher(bars, records.symbol_map).translate(symbol)
            if entry["symbol"] not in bars:
                raise InputError(f"The journal has no {symbol}. It has: {join_names(bars)}.")
            _require_plausible(entry, bars[entry["symbol"]], records)

        is_duplicate = entry in records.entries_in_force
        if kind == "deposit" or not is_duplicate:
            database.add(ENTRY, entry)

    notes = []
    if is_duplicate and kind == "deposit":
        notes.append(
            "The same deposit was there already, and both count. To undo one, record its opposite."
        )
    return entry_report(str(path), dict(entry), notes)


@document_options
def read(
    file: File,
    *symbols: Symbol,
    data: Data = None,
    map: SymbolMap = None,
    progress: Progress | None = None,
    **options: Unpack[PricesOptions],
) -> Report:
    """Show what a broker's export of holdings or executions is read as.

    Example:
        print(journal.read("positions.csv"))

    Args:
        file: The export, as the broker saved it.
        *symbols: The prices' symbols, to match the broker's against.
    """
    reject_unknown(options, options_of("journal.read"))
    settings = DataSettings.of(options)
    known_symbols = [str(symbol) for symbol in symbols]
    if data is not None:
        # --sheet is for the export, and not for the prices.
        price_settings = DataSettings.of(dict(options) | {"sheet": None})
        known_symbols = [series.symbol for series in load(symbols, data, price_settings, progress)]

    with path_in_errors(file):
        statement = read_statement(file, settings)
        mapping = parse_symbol_map(map)

        # A table of shares lists trades (True) or positions (False), or does not show which (None).
        table_kinds = {table.lists_trades for table in statement.tables if table.lists_shares}
        has_only_cash = not table_kinds and bool(statement.tables)
        has_activity = True in table_kinds or table_kinds == {None} or has_only_cash
        has_positions = False in table_kinds

        # Of a file that has both, the part that can be read is shown even if the other cannot.
        activity = positions = None
        refusals = []
        if has_activity:
            try:
                activity = extract_activity(statement, SymbolMatcher(known_symbols, mapping))
            except InputError as error:
                if not has_positions:
                    raise
                refusals.append(f"The file's trades would be refused by --fills: {error}")
        if has_positions or not has_activity:
            try:
                positions = extract_positions(statement, SymbolMatcher(known_symbols, mapping))
            except InputError as error:
                if activity is None:
                    raise
                refusals.append(f"The file's positions would be refused by --holdings: {error}")

    report = export_report(str(file), positions, activity)
    report.notes += refusals
    return report
