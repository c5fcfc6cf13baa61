"""`signal`: the position to hold after the latest bar, and the orders that get there."""

from typing import Unpack, cast

from kalmanbt import InputError
from kalmanbt.brokers import (
    HoldingsSource,
    SymbolMap,
    SymbolMatcher,
    parse_symbol_map,
    read_holdings,
)
from kalmanbt.engines import Result
from kalmanbt.engines.books import Books
from kalmanbt.feeds import (
    Data,
    Progress,
    bad_tick_warnings,
    check_last_bar_timing,
    lagging_legs_warning,
    no_progress,
)
from kalmanbt.reports import Report
from kalmanbt.reports.pages import LiveBacktest, signal_report
from kalmanbt.research.backtests import open_ended_books, repeats_itself, unrepeatable_note
from kalmanbt.research.following import (
    FollowedBacktest,
    arguments_to_follow,
    load_followed_prices,
    request_and_settings,
)
from kalmanbt.research.inputs import (
    Estimator,
    Params,
    SignalOptions,
    Symbol,
    arguments_to_save,
    document_options,
    drift_notes,
)
from kalmanbt.settings import Arguments, Settings


def _run_backtest(followed: FollowedBacktest, progress: Progress) -> tuple[Books, Result, bool]:
    """Run the backtest to its last bar.

    Return its books, its result, and whether a second run of any user's code gave the same.
    """
    market = followed.market
    backtest = followed.backtest
    if not backtest.compiles:
        books, is_repeatable = open_ended_books(backtest, market, progress)
        return books, backtest.result(market, books), is_repeatable

    books = backtest.books(market, progress)
    result = backtest.result(market, books)
    is_repeatable = not backtest.user_code or repeats_itself(backtest, market, result)
    return books, result, is_repeatable


def _run_and_check(
    followed: FollowedBacktest, settings: Settings, progress: Progress
) -> LiveBacktest:
    """Run the backtest, and gather the reasons to doubt the orders of its last bar."""
    market = followed.market
    timing = check_last_bar_timing(market, followed.live_prices, settings.data, until_end=False)
    if timing.future and settings.data.end is None:
        raise InputError(f"{timing.future} Correct its date, or give --end.")
    books, result, is_repeatable = _run_backtest(followed, progress)

    lag = lagging_legs_warning(followed.live_prices)
    doubts = [doubt for doubt in (timing.future, timing.unfinished, lag) if doubt]
    doubts += bad_tick_warnings(market, followed.live_legs, len(market) - 1)
    if not is_repeatable:
        doubts.append(unrepeatable_note(followed.backtest))

    # Where legs share their dates, one that lags holds them all back on an earlier bar.
    is_repeat = bool(lag) and market.present is None
    return LiveBacktest(market, result, books, followed.notes, timing, doubts, is_repeat)


@document_options
def signal(
    *symbols: Symbol,
    data: Data = None,
    method: Estimator | None = None,
    params: Params = None,
    holdings: HoldingsSource = None,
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
    values["map"] = [f"{theirs}={ours}" for theirs, ours in parse_symbol_map(map).items()]
    config = values.pop("config", None)
    stored = None
    if config is not None:
        stored = Arguments.read(str(config))
        values = arguments_to_follow(stored, values)

    request, settings = request_and_settings(values, stored)
    legs, sleeves = load_followed_prices(request, settings, stored, progress)
    followed = FollowedBacktest.of(request, settings, legs, sleeves, progress)

    # The holdings and the map of symbols may each come from the stored settings.
    tickers = SymbolMatcher(
        followed.market.symbols, parse_symbol_map(cast(SymbolMap, values.get("map")))
    )
    held = values.get("holdings") if holdings is None else holdings
    shares = None
    if held is not None:
        shares, _, _, notes = read_holdings(held, settings.data, tickers)
        followed.notes[:0] = notes
    elif values.get("map"):
        followed.notes.append("--map has no effect without --holdings.")

    report = signal_report(
        _run_and_check(followed, settings, progress or no_progress), shares, settings
    )
    report._arguments = arguments_to_save("signal", values)
    if stored is not None:  # Prices are meant to have moved on since, so they are not compared.
        report.notes[:0] = drift_notes(stored, report, is_overridden=True, with_prices=False)
    return report
