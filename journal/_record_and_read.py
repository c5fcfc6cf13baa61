"""`journal record` and `journal read`."""

import math
from contextlib import suppress
from typing import Unpack

import pandas as pd

from kalmanbt import InputError, listing, reject_unknown
from kalmanbt.brokers import (
    SymbolMap,
    Tickers,
    activity_in,
    positions_in,
    read_statement,
    symbol_map,
)
from kalmanbt.feeds import REAL_CLOSE, Data, Progress, span, stamp
from kalmanbt.feeds.files import naming
from kalmanbt.journal._chain import SAME_EVENT, shows_split
from kalmanbt.journal._database import transaction
from kalmanbt.journal._facts import ENTRY, Adjustment, Records
from kalmanbt.journal._stored_prices import stored_bars
from kalmanbt.reports import Report
from kalmanbt.reports.pages import entry_report, export_report
from kalmanbt.research.inputs import PricesOptions, Symbol, documented, load
from kalmanbt.settings import DataSettings, options_of
from kalmanbt.storage import File, expanded

PerSymbol = str | tuple[str, float] | dict[str, float] | None
_EXAMPLES = {"deposit": "20000 or -500", "split": "KO=2 or KO=1:10", "dividend": "KO=0.44"}


def _parsed(kind: str, given: object) -> tuple[str, float]:
    """The symbol, if there is one, and the amount."""
    if isinstance(given, dict) and len(given) == 1:
        [given] = given.items()
    text = "=".join(map(str, given)) if isinstance(given, tuple) else str(given)
    symbol, _, number = text.rpartition("=")
    with suppress(ValueError, ZeroDivisionError):
        new, _, old = number.replace("/", ":").partition(":")
        amount = float(new) / (float(old) if old and kind == "split" else 1.0)
        is_in_range = {"deposit": amount != 0, "split": amount > 0, "dividend": amount >= 0}[kind]
        is_well_formed = bool(symbol) == (kind != "deposit") and (kind == "split" or not old)
        if is_in_range and is_well_formed and math.isfinite(amount) and abs(amount) < 1e15:
            return symbol.strip(), amount
    raise InputError(f"--{kind} is written as {_EXAMPLES[kind]}; got {given!r}.")


def _require_fit(entry: Adjustment, bars: pd.DataFrame, records: Records) -> None:
    """A split on a date that is stored must show in the prices, or it would make money."""
    symbol, date, closes = (
        entry["symbol"],
        pd.Timestamp(entry["date"]),
        bars[REAL_CLOSE].tz_localize(None),
    )
    if entry["kind"] == "dividend":
        if entry["amount"] >= closes.asof(date - pd.Timedelta(seconds=1)):
            raise InputError(
                f"--dividend is for each share, and this is more than {symbol}'s price."
            )
        return
    is_near = [
        each
        for each in records.found
        if each["symbol"] == symbol
        and each["kind"] in ("split", "dividend")
        and abs(pd.Timestamp(each["date"]).tz_localize(None) - date) <= SAME_EVENT
    ]
    bar = int(closes.index.searchsorted(date))
    if bar == len(closes) or is_near or abs(math.log(entry["amount"])) < 0.15:
        return
    if not shows_split(closes.iloc[bar] / closes.iloc[bar - 1], entry["amount"]):
        raise InputError(
            f"{symbol} went from {closes.iloc[bar - 1]:g} to {closes.iloc[bar]:g} on "
            f"{stamp(closes.index[bar])}, which is no such split. Give its ex-date."
        )


@documented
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
    [(kind, value)], (day, end) = given.items(), span(str(date), "date")
    if end - day > pd.Timedelta(days=1):
        raise InputError(f"--date must be a day, such as 2020-12-31; got {date!r}.")
    symbol, amount = _parsed(kind, value)
    with transaction(path := expanded(file), writes=True) as database:
        records = Records.of(database.records())
        opened, when = records.evenings[0]["date"][:10], stamp(day.tz_localize(None))
        if when[:10] < opened or (symbol and when == opened):
            raise InputError(
                f"The journal was opened at the close of {opened}, so {when} is too early."
            )
        entry = Adjustment(date=when, kind=kind, symbol=symbol, amount=amount)
        if symbol:
            bars = stored_bars(records)
            entry["symbol"] = Tickers(bars, records.symbol_map).of(symbol)
            if entry["symbol"] not in bars:
                raise InputError(f"The journal has no {symbol}. It has: {listing(bars)}.")
            _require_fit(entry, bars[entry["symbol"]], records)
        is_twice = entry in records.entered
        if kind == "deposit" or not is_twice:
            database.add(ENTRY, entry)
    again = "The same deposit was there already, and both count. To undo one, record its opposite."
    notes = [again] if is_twice and kind == "deposit" else []
    return entry_report(str(path), dict(entry), notes)


@documented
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
    known = [str(symbol) for symbol in symbols]
    if data is not None:
        priced = load(symbols, data, DataSettings.of(dict(options) | {"sheet": None}), progress)
        known = [series.symbol for series in priced]
    with naming(file):
        statement, mapping = read_statement(file, settings), symbol_map(map)
        kinds = {table.lists_trades for table in statement.tables if table.lists_shares}
        has_trades = True in kinds or kinds == {None} or (not kinds and bool(statement.tables))
        activity, positions, refusals = None, None, []
        try:
            activity = activity_in(statement, Tickers(known, mapping)) if has_trades else None
        except InputError as error:
            if False not in kinds:
                raise
            refusals.append(f"Its trades would be refused by --fills: {error}")
        try:
            if False in kinds or not has_trades:
                positions = positions_in(statement, Tickers(known, mapping))
        except InputError as error:
            if activity is None:
                raise
            refusals.append(f"Its positions would be refused by --holdings: {error}")
    report = export_report(str(file), positions, activity)
    report.notes += refusals
    return report
