"""`scan`: test every pair on a formation period, then trade the best on later bars only."""

import math
from collections.abc import Sequence
from datetime import date
from typing import Unpack

import pandas as pd

from kalmanbt import InputError
from kalmanbt.feeds import (
    Data,
    PriceSeries,
    Progress,
    infer_frequency,
    match_timezone,
    no_progress,
    parse_date_span,
    relabel_by_period,
    to_datetime64,
    union_calendar,
)
from kalmanbt.jobs import Job, digest
from kalmanbt.reports import Report
from kalmanbt.reports.pages import Scan, scan_report
from kalmanbt.research.backtests import SleeveBacktest, build_backtests, option_notes
from kalmanbt.research.inputs import (
    Estimator,
    Folder,
    Params,
    ScanOptions,
    Symbol,
    build_settings,
    load,
    repeatable,
)
from kalmanbt.research.search import MOST_RUNS
from kalmanbt.research.selection import (
    PAIRS_PER_BLOCK,
    formation_bars,
    scan_pairs,
    shortlist_of,
    trade_shortlist,
)
from kalmanbt.research.verdict import unit_warning


def _trading_dates(after_formation: pd.DatetimeIndex, trade_from: str | None) -> pd.DatetimeIndex:
    """Keep those of the dates after the formation period that are not before any --trade-from."""
    if not trade_from:
        return after_formation
    start = match_timezone(parse_date_span(trade_from, "trade_from")[0], after_formation)
    dates = after_formation[after_formation >= start]
    if len(dates) < 2:
        raise InputError(f"--trade-from {trade_from} leaves no bars to trade.")
    return dates


def _prices_hash(legs: Sequence[PriceSeries]) -> str:
    """Hash every symbol's name, dates and prices."""
    return digest(
        [(leg.symbol, to_datetime64(leg.bars.index), leg.bars.to_numpy()) for leg in legs]
    )


@repeatable
def scan(
    *symbols: Symbol,
    data: Data = None,
    formation: int | str | date | None = None,
    method: Estimator = "kalman",
    params: Params = None,
    out: Folder = None,
    progress: Progress | None = None,
    **options: Unpack[ScanOptions],
) -> Report:
    """Test every pair of many symbols for cointegration, then trade the best on later bars.

    Tests and training see only the `formation` period. Each of the `top` pairs then gets an equal
    share of `cash`, in an account of its own.

    Example:
        report = scan(data="sample", top=3, lags=1, cost_bps=5)
        tests = report.tables["pairs"]

    Args:
        *symbols: Names in `data`, paths of files, or pandas objects.
            Default: all of `data`, or the sample.
    """
    settings = build_settings("scan", options)
    backtest, *others = build_backtests(method, settings, params, hedged=True)
    if others or not isinstance(backtest, SleeveBacktest):
        raise InputError("scan trades with one hedge method. Give one, such as kalman.")
    backtest.sleeves[0].rule.check(levels=True)

    legs = relabel_by_period(load(symbols, data, settings.data, progress))
    count = math.comb(len(legs), 2)
    if count > MOST_RUNS:
        raise InputError(f"That is {count:,} pairs; the limit is {MOST_RUNS:,}. Use fewer symbols.")

    # Divide the dates into those for testing and those for trading.
    calendar = union_calendar(legs)
    formation_length = formation_bars(calendar, formation)
    bars_a_year = infer_frequency(calendar).bars_a_year
    formation_dates = calendar[:formation_length]
    trading_dates = _trading_dates(calendar[formation_length:], settings.account.trade_from)

    # Test every pair, in a job that can resume on the same prices and settings.
    data_hash = _prices_hash(legs)
    settings_hash = digest([formation_length, settings.search, backtest.identity])
    identity = {"data": data_hash, "settings": settings_hash}
    job = Job(settings.job, out, identity, PAIRS_PER_BLOCK, progress)
    pairs, left_out_notes = scan_pairs(legs, formation_dates, settings.search, job)

    shortlist = shortlist_of(pairs, settings.search.top)
    traded = trade_shortlist(
        backtest, shortlist, legs, trading_dates, bars_a_year, settings, progress or no_progress
    )

    notes = [*traded.notes, *left_out_notes]
    notes += [note for result in traded.results for note in result.notes]
    notes += [note for leg in legs for note in leg.notes]
    notes += unit_warning([backtest]) + option_notes([backtest], settings, params)
    findings = Scan(
        backtest.name, pairs, len(shortlist), traded, formation_dates, bars_a_year, data_hash
    )
    return scan_report(findings, settings, notes)
