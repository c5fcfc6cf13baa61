"""`journal open` and `journal update`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import pandas as pd

from kalmanbt import InputError, __version__, reject_unknown
from kalmanbt.brokers import Held, SymbolMap, symbol_map
from kalmanbt.feeds import Data, Progress, quiet, span
from kalmanbt.journal._database import creation, require_new, transaction
from kalmanbt.journal._draft import Brought, Draft, draft_of
from kalmanbt.journal._facts import EVENING, OPENING, Evening, Opening, Records
from kalmanbt.journal._price_history import download, with_real_closes
from kalmanbt.reports import Report
from kalmanbt.reports.pages import Answer, evening_report
from kalmanbt.research.following import carried_on, loaded, request_and_settings
from kalmanbt.research.inputs import (
    Estimator,
    Params,
    PricesOptions,
    SignalOptions,
    Symbol,
    TradeRequest,
    documented,
    is_given,
    remembered,
)
from kalmanbt.settings import BACKTRADER, Arguments, Settings, options_of
from kalmanbt.storage import File, expanded

# A journal has dates and holdings of its own, and runs its model in its own way.
_NOT_KEPT = ("end", "trade_from", "holdings", "map", "engine")
_ANSWER = ("cash", "equity", "holdings", "target", "orders", "code", "past")
_NEWS = ("columns", "found", "export", "symbol_map")
_NO_NEW_BAR = (
    "No new bar has come: a holiday, or a download that failed. The last evening's orders are "
    "not given again."
)


def stored_settings(
    records: Records, path: Path, given: Mapping[str, object], needs_prices: bool = True
) -> tuple[TradeRequest, Settings]:
    """With what is `given` for this once. Code and parameters are the journal's own."""
    stored = Arguments.parsed(records.opening["settings"].encode(), path.resolve().parent)
    for name in ("method", "params", "rule"):
        if is_given(given.get(name)) and name not in stored.unsaved:
            raise InputError(f"A journal keeps its {name}. Open another to change it.")
    spared = ("symbols", "data") if given.get("data") is not None or not needs_prices else ()
    unsaved = [n for n in stored.unsaved if n not in spared]
    if lacking := [n.replace("symbols", "data") for n in unsaved if not is_given(given.get(n))]:
        raise InputError(
            f"The journal was opened with a Python object for {lacking[0]}. Give it again."
        )
    stored = replace(stored, unsaved=())
    return request_and_settings(carried_on(stored, given) | {"engine": BACKTRADER}, stored)


def _is_news(evening: Evening, last: Evening) -> bool:
    """Whether a repeated evening has anything to add to the record."""
    changed = any(evening.get(name) != last.get(name) for name in _ANSWER)
    return changed or any(map(evening.get, _NEWS))


def _answer(path: Path, draft: Draft, evening: Evening) -> Answer:
    model, quotes = draft.following.model, draft.following.quotes
    market, closes = model.subject.market, quotes.close[:, quotes.bars[evening["date"]]].tolist()
    return Answer(
        name=f"{model.subject.backtest.name} on {market.name}",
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


def _concluded(
    path: Path, draft: Draft, settings: Settings, last: Evening | None, accept: bool
) -> tuple[Report, bool]:
    """The report, and whether the evening is to be recorded."""
    evening, action = draft.evening, "open" if last is None else "update"
    repeated = last if last and last["date"] == evening["date"] else None
    doubts = [doubt for doubt in draft.doubts if not repeated or doubt not in repeated["accepted"]]
    if doubts and not accept:
        answer = _answer(path, draft, last or evening)._replace(orders={}, withheld=doubts)
        answer = answer if last else answer._replace(target={})
        return evening_report(action, answer, evening["notes"], settings), False
    answer = _answer(path, draft, evening)._replace(
        waiting=draft.waiting,
        accepted=doubts,
        is_repeat=bool(repeated),
        differences=evening["differences"],
    )
    evening["accepted"], notes = draft.doubts, draft.notes
    is_new = not repeated or bool(doubts) or _is_news(evening, repeated)
    if repeated and not doubts:
        has_brought = evening["export"] is not None or evening["stated"] is not None
        if evening["bars_behind"] > repeated["bars_behind"] and not (accept or has_brought):
            answer, is_new, notes = answer._replace(orders={}), False, [_NO_NEW_BAR, *notes]
        evening["bars_behind"] = repeated["bars_behind"]
    return evening_report(action, answer, notes, settings), is_new


@documented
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
    require_new(path := expanded(file))
    if options.get("trade_from") is not None:
        raise InputError("A journal starts on the last bar. For an earlier start, give --end.")
    given: dict[str, object] = {"symbols": symbols, "data": data, "method": method}
    given |= {"params": params, **options}
    stored = None if (config := given.pop("config", None)) is None else Arguments.read(str(config))
    if options.get("cash") is None and "cash" not in (stored.values if stored else ()):
        raise InputError("Give --cash: what the account starts with.")
    values = given if stored is None else carried_on(stored, given)
    mapping = symbol_map(values.get("map")) | symbol_map(map)  # type: ignore[arg-type]
    values = {name: value for name, value in values.items() if name not in _NOT_KEPT}
    request, settings = request_and_settings(
        values | {"end": options.get("end"), "engine": BACKTRADER}, stored
    )
    legs, sleeves = loaded(request, with_real_closes(settings), stored, progress)
    opening = Opening(
        version=__version__,
        settings=remembered("signal", values).toml(path.resolve().parent).decode(),
        sleeves=[list(sleeve) for sleeve in sleeves],
        takes_new_symbols=settings.command == "portfolio" and not (sleeves or request.symbols),
    )
    brought = Brought(legs, symbol_map=mapping)
    draft = draft_of(Records(opening), request, settings, brought, progress or quiet)
    report, is_new = _concluded(path, draft, settings, None, accept)
    if is_new:
        with creation(path) as database:
            database.add(OPENING, opening)
            database.add(EVENING, draft.evening, draft.prices)
    return report


@documented
def update(
    file: File,
    *,
    data: Data = None,
    fills: str | os.PathLike[str] | None = None,
    holdings: Held = None,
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
        params: Likewise, if they were Python objects.
        rule: Likewise.
    """
    reject_unknown(options, options_of("journal.update"))
    given = {"data": data, "method": method, "params": params, "rule": rule, **options}
    with transaction(path := expanded(file), writes=True) as database:
        records = Records.of(database.records())
        request, settings = stored_settings(records, path, given)
        last, end = records.evenings[-1], settings.data.end
        if end and span(end, "end")[1].tz_localize(None) < pd.Timestamp(last["date"]).tz_localize(
            None
        ):
            raise InputError(
                f"--end {end} is before {last['date']}, which the journal has reached."
            )
        reading = (
            replace(settings.data, has_other_files=True)
            if fills or holdings is not None
            else settings.data
        )
        reading = reading if data is None else replace(reading, interval="1d")  # It was for Yahoo.
        settings = replace(settings, data=reading)
        legs = download(records, request, settings, data, progress)
        brought = Brought(legs, fills, holdings, symbol_map(map))
        draft = draft_of(records, request, settings, brought, progress or quiet)
        report, is_new = _concluded(path, draft, settings, last, accept)
        if is_new:
            database.add(EVENING, draft.evening, draft.prices)
    return report
