"""`signal`: the position to hold after the latest bar, and the orders that get there."""

from typing import Unpack, cast

from kalmanbt import InputError
from kalmanbt.brokers import Held, SymbolMap, Tickers, positions_of, symbol_map
from kalmanbt.engines import Result
from kalmanbt.engines.books import Books
from kalmanbt.feeds import Data, Progress, bad_ticks, lagging_legs, quiet, timing_of
from kalmanbt.reports import Report
from kalmanbt.reports.pages import Followed, signal_report
from kalmanbt.research.backtests import open_ended_books, repeats_itself, unrepeatable_note
from kalmanbt.research.following import Subject, carried_on, loaded, request_and_settings
from kalmanbt.research.inputs import (
    Estimator,
    Params,
    SignalOptions,
    Symbol,
    documented,
    drift_notes,
    remembered,
)
from kalmanbt.settings import Arguments, Settings


def _run(subject: Subject, progress: Progress) -> tuple[Books, Result, bool]:
    """Also whether the user's code repeats itself."""
    market, backtest = subject.market, subject.backtest
    if not backtest.compiles:
        books, repeats = open_ended_books(backtest, market, progress)
        return books, backtest.result(market, books), repeats
    result = backtest.result(market, books := backtest.books(market, progress))
    return books, result, not backtest.user_code or repeats_itself(backtest, market, result)


def _followed(subject: Subject, settings: Settings, progress: Progress) -> Followed:
    market = subject.market
    timing = timing_of(market, subject.live_prices, settings.data, until_end=False)
    if timing.future and settings.data.end is None:
        raise InputError(f"{timing.future} Correct its date, or give --end.")
    books, result, repeats = _run(subject, progress)
    lag = lagging_legs(subject.live_prices)
    doubts = [
        timing.future,
        timing.unfinished,
        lag,
        *bad_ticks(market, subject.live_legs, len(market) - 1),
    ]
    doubts += [] if repeats else [unrepeatable_note(subject.backtest)]
    is_repeat = bool(lag) and market.present is None
    return Followed(
        market, result, books, subject.notes, timing, list(filter(None, doubts)), is_repeat
    )


@documented
def signal(
    *symbols: Symbol,
    data: Data = None,
    method: Estimator | None = None,
    params: Params = None,
    holdings: Held = None,
    map: SymbolMap = None,
    progress: Progress | None = None,
    **options: Unpack[SignalOptions],
) -> Report:
    """Give the position to hold after the latest bar, and the orders that get there.

    It runs the backtest to its last bar. The orders lead there from `holdings`, or else from what
    the backtest held a bar earlier. `config` takes the settings of an earlier `compare`, `trend`,
    `run` or `portfolio`. It keeps no memory: for a real account, use `journal`.

    Example:
        report = signal("KO", "PEP", data="sample", cash=50_000, holdings={"KO": 100})
        orders = report.tables["orders"]

    Args:
        *symbols: Names in `data`, paths of files, or pandas objects.
            Default: KO and PEP from the sample.
    """
    values: dict[str, object] = {"symbols": symbols, "data": data, "method": method}
    values |= {"params": params, "holdings": holdings, **options}
    values["map"] = [f"{theirs}={ours}" for theirs, ours in symbol_map(map).items()]
    stored = None if (file := values.pop("config", None)) is None else Arguments.read(str(file))
    values = values if stored is None else carried_on(stored, values)
    request, settings = request_and_settings(values, stored)
    subject = Subject.of(request, settings, *loaded(request, settings, stored, progress), progress)
    tickers = Tickers(subject.market.symbols, symbol_map(cast(SymbolMap, values.get("map"))))
    held, shares = values.get("holdings") if holdings is None else holdings, None
    if held is not None:
        shares, _, _, notes = positions_of(held, settings.data, tickers)
        subject.notes[:0] = notes
    elif values.get("map"):
        subject.notes.append("--map has no effect without --holdings.")
    report = signal_report(_followed(subject, settings, progress or quiet), shares, settings)
    report._arguments = remembered("signal", values)
    if stored is not None:  # Its prices are meant to have moved on.
        report.notes[:0] = drift_notes(stored, report, is_overridden=True, with_prices=False)
    return report
