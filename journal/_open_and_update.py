"""`journal open` and `journal update`: the commands that give an evening's orders and record it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import pandas as pd

from kalmanbt import InputError, __version__, reject_unknown
from kalmanbt.brokers import HoldingsSource, SymbolMap, parse_symbol_map
from kalmanbt.feeds import Data, Progress, no_progress, parse_date_span
from kalmanbt.journal._database import create_database, require_new, transaction
from kalmanbt.journal._draft import Draft, EveningInputs, draft_evening
from kalmanbt.journal._facts import EVENING, OPENING, Evening, Opening, Records
from kalmanbt.journal._price_history import download_prices, with_real_closes
from kalmanbt.reports import Report
from kalmanbt.reports.pages import EveningAnswer, evening_report
from kalmanbt.research.following import (
    arguments_to_follow,
    load_followed_prices,
    request_and_settings,
)
from kalmanbt.research.inputs import (
    Estimator,
    Params,
    PricesOptions,
    SignalOptions,
    Symbol,
    TradeRequest,
    arguments_to_save,
    document_options,
    is_given,
)
from kalmanbt.settings import BACKTRADER, Arguments, Settings, options_of
from kalmanbt.storage import File, expand_path

# A journal has dates and holdings of its own, and runs its model in its own way.
_NOT_KEPT = ("end", "trade_from", "holdings", "map", "engine")
# A repeated evening is recorded again if one of the first fields has changed, or one of the second
# is not empty.
_ANSWER_FIELDS = ("cash", "equity", "holdings", "target", "orders", "code", "past")
_NEW_FACT_FIELDS = ("columns", "found", "export", "symbol_map")
_NO_NEW_BAR = (
    "No new bar has come: a holiday, or a download that failed. The last evening's orders are "
    "not given again."
)


def stored_settings(
    records: Records, path: Path, given: Mapping[str, object], needs_prices: bool = True
) -> tuple[TradeRequest, Settings]:
    """Rebuild the request and settings that a journal was opened with.

    The arguments `given` to this command override them for this once, but may not change the
    method, the rule or their parameters. Python objects that the file could not hold must be given
    again.
    """
    stored = Arguments.parsed(records.opening["settings"].encode(), path.resolve().parent)
    for name in ("method", "params", "rule"):
        if is_given(given.get(name)) and name not in stored.unsaved:
            raise InputError(f"A journal keeps its {name}. Open another to change it.")

    needed = list(stored.unsaved)
    if given.get("data") is not None or not needs_prices:
        needed = [name for name in needed if name not in ("symbols", "data")]
    for name in needed:
        if not is_given(given.get(name)):
            keyword = "data" if name == "symbols" else name
            raise InputError(
                f"The journal was opened with a Python object for {keyword}. Give it again."
            )

    stored = replace(stored, unsaved=())
    return request_and_settings(arguments_to_follow(stored, given) | {"engine": BACKTRADER}, stored)


def _require_end_not_before(end: str | None, reached: str) -> None:
    """Refuse an --end that is earlier than the date that the journal has `reached`."""
    if end and parse_date_span(end, "end")[1].tz_localize(None) < pd.Timestamp(reached).tz_localize(
        None
    ):
        raise InputError(f"--end {end} is before {reached}, which the journal has reached.")


def _adds_to_record(evening: Evening, previous_run: Evening) -> bool:
    """Whether a repeated evening has another answer than its previous run, or any new facts."""
    has_changed = any(evening.get(name) != previous_run.get(name) for name in _ANSWER_FIELDS)
    return has_changed or any(evening.get(name) for name in _NEW_FACT_FIELDS)


def _answer(path: Path, draft: Draft, evening: Evening) -> EveningAnswer:
    """Gather an evening's cash, holdings, target and orders for the report.

    `evening` is the draft's own, or the last stored one if the draft's orders are withheld.
    """
    market = draft.model.followed.market
    bar = draft.quotes.bars[evening["date"]]
    closes = draft.quotes.close[:, bar].tolist()
    return EveningAnswer(
        name=draft.model.name,
        file=str(path),
        market=market,
        closes=dict(zip(market.symbols, closes, strict=True)),
        date=evening["date"],
        cash=evening["cash"],
        equity=evening["equity"],
        holdings=evening["holdings"],
        target=evening["target"],
        orders=evening["orders"],
    )


def _conclude(
    path: Path, draft: Draft, settings: Settings, last: Evening | None, accept: bool
) -> tuple[Report, bool]:
    """Give or withhold a draft's orders. Return the report, and whether to record the evening.

    `last` is the latest evening that is stored, or None for a new journal. This also completes the
    draft's record with the doubts that were accepted.
    """
    evening = draft.evening
    action = "open" if last is None else "update"
    previous_run = last if last and last["date"] == evening["date"] else None
    accepted_before = previous_run["accepted"] if previous_run else []
    doubts = [doubt for doubt in draft.doubts if doubt not in accepted_before]

    if doubts and not accept:
        # The account is shown as it was last stored.
        answer = _answer(path, draft, last or evening)._replace(orders={}, withheld=doubts)
        if last is None:
            answer = answer._replace(target={})
        return evening_report(action, answer, evening["notes"], settings), False

    answer = _answer(path, draft, evening)._replace(
        waiting=draft.waiting,
        accepted=doubts,
        is_repeat=bool(previous_run),
        differences=evening["differences"],
    )
    evening["accepted"] = draft.doubts
    notes = draft.notes
    should_record = True

    if previous_run and not doubts:
        should_record = _adds_to_record(evening, previous_run)
        is_bar_overdue = evening["bars_behind"] > previous_run["bars_behind"]
        has_broker_files = evening["export"] is not None or evening["stated"] is not None
        if is_bar_overdue and not (accept or has_broker_files):
            answer = answer._replace(orders={})
            notes = [_NO_NEW_BAR, *notes]
            should_record = False
        evening["bars_behind"] = previous_run["bars_behind"]
    return evening_report(action, answer, notes, settings), should_record


@document_options
def open(
    file: File,
    *symbols: Symbol,
    data: Data = None,
    method: Estimator | None = None,
    params: Params = None,
    map: SymbolMap = None,
    accept: bool = False,
    progress: Progress | None = None,
    **options: Unpack[SignalOptions],
) -> Report:
    """Start a journal: an account with `cash`, flat on the last bar, and its first orders.

    `config` takes the settings of an earlier `compare`, `trend`, `run` or `portfolio`. If the
    orders are withheld, the report has not `passed`, and no file is made.

    Example:
        journal.open("ko.journal", config="research/settings.toml", method="kalman", cash=50_000)

    Args:
        file: The journal's file, which must not exist.
        *symbols: Names in `data`, paths of files, or pandas objects.
    """
    path = expand_path(file)
    require_new(path)
    if options.get("trade_from") is not None:
        raise InputError("A journal starts on the last bar. For an earlier start, give --end.")

    given: dict[str, object] = {"symbols": symbols, "data": data, "method": method}
    given |= {"params": params, **options}
    config = given.pop("config", None)
    stored = None if config is None else Arguments.read(str(config))
    if options.get("cash") is None and "cash" not in (stored.values if stored else ()):
        raise InputError("Give --cash: what the account starts with.")
    values = given if stored is None else arguments_to_follow(stored, given)
    mapping = parse_symbol_map(values.get("map")) | parse_symbol_map(map)  # type: ignore[arg-type]
    values = {name: value for name, value in values.items() if name not in _NOT_KEPT}
    request, settings = request_and_settings(
        values | {"end": options.get("end"), "engine": BACKTRADER}, stored
    )

    legs, sleeves = load_followed_prices(request, with_real_closes(settings), stored, progress)
    opening = Opening(
        version=__version__,
        settings=arguments_to_save("signal", values).toml(path.resolve().parent).decode(),
        sleeves=[list(sleeve) for sleeve in sleeves],
        takes_new_symbols=settings.command == "portfolio" and not (sleeves or request.symbols),
    )
    inputs = EveningInputs(legs, symbol_map=mapping)
    draft = draft_evening(Records(opening), request, settings, inputs, progress or no_progress)

    report, should_record = _conclude(path, draft, settings, None, accept)
    if should_record:
        with create_database(path) as database:
            database.add(OPENING, opening)
            database.add(EVENING, draft.evening, draft.packed_bars)
    return report


@document_options
def update(
    file: File,
    *,
    data: Data = None,
    fills: str | os.PathLike[str] | None = None,
    holdings: HoldingsSource = None,
    map: SymbolMap = None,
    accept: bool = False,
    method: Estimator | None = None,
    params: Params = None,
    rule: object = None,
    progress: Progress | None = None,
    **options: Unpack[PricesOptions],
) -> Report:
    """Add the new bars and what your broker reports, and give this evening's orders.

    If the orders are withheld, the report has not `passed`, and nothing is stored. Repeating an
    evening repeats its answer.

    Example:
        evening = journal.update("ko.journal", data="last_month.csv", fills="trades.csv")
        orders = evening.tables["orders"]

    Args:
        file: The journal's file.
        method: Only for a journal that was opened with a class, which a file cannot hold.
        params: Only for a journal that was opened with Python objects among its parameters.
        rule: Only for a journal that was opened with a Python object as its rule.
    """
    reject_unknown(options, options_of("journal.update"))
    given = {"data": data, "method": method, "params": params, "rule": rule, **options}
    path = expand_path(file)
    with transaction(path, writes=True) as database:
        records = Records.of(database.read_rows())
        last = records.evenings[-1]
        request, settings = stored_settings(records, path, given)
        _require_end_not_before(settings.data.end, last["date"])

        data_settings = settings.data
        if fills or holdings is not None:
            data_settings = replace(data_settings, has_other_files=True)
        if data is not None:  # Any stored --interval was for Yahoo, so it goes back to its default.
            data_settings = replace(data_settings, interval="1d")
        settings = replace(settings, data=data_settings)

        legs = download_prices(records, request, settings, data, progress)
        inputs = EveningInputs(legs, fills, holdings, parse_symbol_map(map))
        draft = draft_evening(records, request, settings, inputs, progress or no_progress)

        report, should_record = _conclude(path, draft, settings, last, accept)
        if should_record:
            database.add(EVENING, draft.evening, draft.packed_bars)
    return report
