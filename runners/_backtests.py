"""`compare`, `trend` and `run`: single backtests through Backtrader, side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kalmanbt._arrays import Floats
from kalmanbt._errors import InputError, listing
from kalmanbt._options import EVIDENCE, EXECUTION, PAIRS, TREND
from kalmanbt.analytics._cointegration import pair_tests
from kalmanbt.engines._execution import Execution
from kalmanbt.engines._result import Result
from kalmanbt.engines.event._session import open_session
from kalmanbt.feeds._load import Progress, quiet
from kalmanbt.feeds._market import Market, align, require_distinct
from kalmanbt.reports._report import Report
from kalmanbt.reports._study import BUY_AND_HOLD, Study
from kalmanbt.reports.pages._backtest import backtest_report
from kalmanbt.runners import _setup
from kalmanbt.runners.evidence._reruns import gather_evidence
from kalmanbt.runners.recipes._recipe import PairsRecipe, Recipe, StrategyRecipe, TrendRecipe
from kalmanbt.strategies._scripted import ScriptedStrategy

BOOK_METHODS = ("rolling-ls", "kalman", "kalman-momentum")
_MOVING_AVERAGE = "moving-average"
_MOST_UNNAMED = 12


def follow_signals(
    name: str, market: Market, options: Mapping[str, Any], signal: Floats, **script: Any
) -> Result:
    """Backtest signals that were worked out beforehand."""
    execution = Execution.of(options)
    arguments = {"signal": signal, "whole_shares": execution.whole_shares, **script}
    session = open_session(market, ScriptedStrategy, arguments, execution, signalled=True)
    return session.result(session.run(), name, {key: options[key] for key in EXECUTION})


def study(
    market: Market,
    recipes: Sequence[Recipe],
    options: Mapping[str, Any],
    progress: Progress | None = None,
    *,
    hold: bool = False,
) -> Study:
    """Backtest each recipe and weigh the evidence. `hold` adds buy-and-hold over the same bars."""
    _setup.single_runs(recipes, market)
    progress, results = progress or quiet, []
    for done, recipe in enumerate(recipes):
        progress(f"Backtesting {market.name}", done, len(recipes))
        results.append(recipe.backtest(market))
    progress(f"Backtesting {market.name}", len(recipes), len(recipes))
    if hold:
        first = results[0].first_bar
        invested = (np.arange(len(market)) >= first).astype(float)
        results.append(follow_signals(BUY_AND_HOLD, market, options, invested, first_bar=first))
    evidence = gather_evidence(recipes, results, market, options, progress)
    return Study(market, results, Execution.of(options), evidence)


def pair_study(
    market: Market, recipes: Sequence[Recipe], options: Mapping[str, Any], progress: Progress | None
) -> Study:
    done = study(market, recipes, options, progress)
    periods = {"training": market.log_close[:, : options["train"]].copy(), "all": market.log_close}
    return replace(done, cointegration={name: pair_tests(logs) for name, logs in periods.items()})


def trend_recipes(filters: Any, options: Mapping[str, Any], params: Any = None) -> list[Recipe]:
    """The chosen filters, and the moving average to set them against."""
    specs = _setup.specs_of(filters)
    baseline = [] if _MOVING_AVERAGE in specs else [_MOVING_AVERAGE]
    return _setup.recipes_of(specs + baseline, TrendRecipe, options, params)


def compare(
    *symbols: Any,
    data: Any = None,
    methods: Any = BOOK_METHODS,
    params: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Trade one pair with several hedge methods. With no symbols: KO and PEP from the sample.

    Symbols are names, paths or pandas objects. A method is a built-in name, or a
    `HedgeEstimator` (class, instance or "FILE.py") that receives `params`. `options` are those
    of the command, with underscores.
    """
    options = _setup.accept(options, PAIRS, EXECUTION, EVIDENCE)
    recipes = _setup.recipes_of(methods, PairsRecipe, options, params)
    market = _setup.pair_of(_setup.load(symbols, data, options, progress, _setup.DEFAULT_PAIR))
    studies = [pair_study(market, recipes, options, progress)]
    return backtest_report(
        "compare", "Pairs trading", studies, options, _setup.unused_notes(recipes, options)
    )


def trend(
    *symbols: Any,
    data: Any = None,
    filter: Any = "adaptive",
    params: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Follow each symbol's trend on its own calendar, beside a moving average and buy-and-hold.

    `filter` is one or more built-in names or `TrendEstimator`s. With no symbols: SP500 from the
    sample. The other arguments are as for `compare`.
    """
    options = _setup.accept(options, TREND, EXECUTION, EVIDENCE)
    recipes = trend_recipes(filter, options, params)
    legs = _setup.load(symbols, data, options, progress, _setup.DEFAULT_TREND)
    if not symbols and len(legs) > _MOST_UNNAMED:
        raise InputError(
            f"Name the symbols to follow. The data has: {listing(s.symbol for s in legs)}."
        )
    require_distinct(legs)
    markets = [align([leg]) for leg in legs]
    for market in markets:
        _setup.single_runs(recipes, market)
    studies = [study(market, recipes, options, progress, hold=True) for market in markets]
    return backtest_report(
        "trend", "Trend following", studies, options, _setup.unused_notes(recipes, options)
    )


def run(
    strategy: Any,
    *symbols: Any,
    data: Any = None,
    params: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Backtest any `bt.Strategy`, given as a class or as "FILE.py[:Class]", with `params`.

    The symbols become its feeds, in order, on the dates they all have.
    """
    options = _setup.accept(options, EXECUTION, EVIDENCE)
    if not symbols and data is None:
        raise InputError("Name the symbols to trade, as in: kalmanbt run idea.py KO --data sample")
    recipes = _setup.recipes_of([strategy], StrategyRecipe, options, params)
    market = align(_setup.load(symbols, data, options, progress))
    studies = [study(market, recipes, options, progress, hold=len(market.symbols) == 1)]
    return backtest_report("run", recipes[0].method.name, studies, options, [])
