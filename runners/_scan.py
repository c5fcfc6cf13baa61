"""`scan`: test every pair on a formation period, then trade the best on later bars only."""

import math
from datetime import date
from typing import Unpack

from kalmanbt import InputError
from kalmanbt.feeds import (
    Data,
    Progress,
    by_period,
    calendar_of,
    infer_frequency,
    instants,
    on_clock_of,
    quiet,
    span,
)
from kalmanbt.jobs import Job, digest
from kalmanbt.reports import Report
from kalmanbt.reports.pages import Scan, scan_report
from kalmanbt.research.backtests import SleeveBacktest, backtests_of, option_notes
from kalmanbt.research.inputs import (
    Estimator,
    Folder,
    Params,
    ScanOptions,
    Symbol,
    load,
    repeatable,
    settings_of,
)
from kalmanbt.research.search import MOST_RUNS
from kalmanbt.research.selection import (
    PAIRS_A_BLOCK,
    formation_bars,
    shortlist_of,
    test_all,
    trade_shortlist,
)
from kalmanbt.research.verdict import unit_warning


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
    settings = settings_of("scan", options)
    backtest, *others = backtests_of(method, settings, params, hedged=True)
    if others or not isinstance(backtest, SleeveBacktest):
        raise InputError("scan trades with one hedge method. Give one, such as kalman.")
    backtest.sleeves[0].rule.check(levels=True)
    legs = by_period(load(symbols, data, settings.data, progress))
    if (count := math.comb(len(legs), 2)) > MOST_RUNS:
        raise InputError(f"That is {count:,} pairs; the limit is {MOST_RUNS:,}. Use fewer symbols.")
    calendar = calendar_of(legs)
    bars, a_year = formation_bars(calendar, formation), infer_frequency(calendar).bars_a_year
    later = calendar[bars:]
    if start := settings.account.trade_from:
        later = later[later >= on_clock_of(span(start, "trade_from")[0], later)]
        if len(later) < 2:
            raise InputError(f"--trade-from {start} leaves no bars to trade.")
    data_hash = digest([(s.symbol, instants(s.bars.index), s.bars.to_numpy()) for s in legs])
    identity = {"data": data_hash, "settings": digest([bars, settings.search, backtest.identity])}
    job = Job(settings.job, out, identity, PAIRS_A_BLOCK, progress)
    pairs, left_out = test_all(legs, calendar[:bars], settings.search, job)
    shortlist = shortlist_of(pairs, settings.search.top)
    traded = trade_shortlist(backtest, shortlist, legs, later, a_year, settings, progress or quiet)
    notes = [*traded.notes, *left_out, *(note for r in traded.results for note in r.notes)]
    notes += [note for leg in legs for note in leg.notes]
    notes += unit_warning([backtest]) + option_notes([backtest], settings, params)
    found = Scan(backtest.name, pairs, len(shortlist), traded, calendar[:bars], a_year, data_hash)
    return scan_report(found, settings, notes)
