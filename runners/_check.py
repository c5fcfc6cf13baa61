"""`check`: find look-ahead by altering later bars and comparing earlier orders."""

from contextlib import suppress
from dataclasses import replace
from typing import Unpack

import backtrader as bt

from kalmanbt.feeds import Data, Progress, quiet
from kalmanbt.filters import ModelMethod, find_method, resolve_method
from kalmanbt.reports import Report
from kalmanbt.reports.pages import check_report
from kalmanbt.research.backtests import (
    Backtest,
    backtests_of,
    default_method,
    is_strategy,
    market_for,
    option_notes,
)
from kalmanbt.research.inputs import (
    CheckOptions,
    Estimator,
    Params,
    Symbol,
    load,
    repeatable,
    require_symbols,
    settings_of,
)
from kalmanbt.research.lookahead import look_for_peeks
from kalmanbt.rules import RULE
from kalmanbt.settings import BACKTRADER, COMPILED, HEDGE_METHODS, TREND_METHODS, Scope, Settings
from kalmanbt.user_code import NoSuchClass, Spec, UserClass, is_file_spec


def _holds_estimator(file: object, hedged: bool) -> bool:
    """Or a strategy. A model does not count, since in older files `model` is anybody's name."""
    try:
        found = find_method(file, [hedged], is_strategy).load()
    except NoSuchClass:
        return False
    return is_strategy(found) or not isinstance(resolve_method(found, hedged=hedged), ModelMethod)


def _backtest(spec: object, legs: int, settings: Settings, params: Params) -> Backtest:
    """A file that holds only a rule is tried on the default method."""
    hedged = legs > 1
    if isinstance(spec, str) and spec in HEDGE_METHODS | TREND_METHODS:
        hedged = spec in HEDGE_METHODS
    if is_file_spec(spec) and not _holds_estimator(spec, hedged):
        with suppress(NoSuchClass):
            rule = replace(settings.rule, rule=UserClass.of(spec, RULE))
            spec, settings = default_method(legs), replace(settings, rule=rule)
    return backtests_of([spec], settings, params, hedged=hedged)[0]


@repeatable
def check(
    strategy: Spec[bt.Strategy] | Estimator,
    *symbols: Symbol,
    data: Data = None,
    params: Params = None,
    progress: Progress | None = None,
    **options: Unpack[CheckOptions],
) -> Report:
    """Look for look-ahead, by altering later bars and seeing whether earlier orders change.

    The report's `passed` is False if any did. A pass is evidence, not proof: it covers `cuts` bars,
    and not data that the strategy loads by itself.

    Example:
        assert check("examples/my_strategy.py", "KO", "PEP", data="sample").passed

    Args:
        strategy: A `bt.Strategy` or an estimator, a file with one or a rule, or a built-in name.
        *symbols: Names in `data`, paths of files, or pandas objects.
    """
    settings = settings_of("check", options)
    require_symbols(symbols, data, "check")
    legs = load(symbols, data, settings.data, progress)
    backtest = _backtest(strategy, len(legs), settings, params)
    market = market_for(legs, [backtest], settings)
    offered = ["engine"] if backtest.engine == COMPILED else []
    watched = Scope("check", offered, reason="it watches the orders in Backtrader")
    backtest = backtest.by(BACKTRADER)
    notes = backtest.require(market) + option_notes([backtest], settings, params, watched)
    found = look_for_peeks(backtest, market, settings.search.cuts, progress or quiet)
    return check_report(found, settings, notes)
