"""`check`: find look-ahead by altering later bars and comparing earlier orders."""

from contextlib import suppress
from dataclasses import replace
from typing import Unpack

import backtrader as bt

from kalmanbt.feeds import Data, Progress, no_progress
from kalmanbt.filters import ModelMethod, find_method, resolve_method
from kalmanbt.reports import Report
from kalmanbt.reports.pages import check_report
from kalmanbt.research.backtests import (
    Backtest,
    build_backtests,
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
    build_settings,
    load,
    repeatable,
    require_symbols,
)
from kalmanbt.research.lookahead import find_lookahead
from kalmanbt.rules import RULE_ROLE
from kalmanbt.settings import BACKTRADER, COMPILED, HEDGE_METHODS, TREND_METHODS, Scope, Settings
from kalmanbt.user_code import NoSuchClass, Spec, UserClass, is_file_spec


def _has_estimator_or_strategy(file: object, hedged: bool) -> bool:
    """Whether a user's file defines an estimator or a `bt.Strategy`.

    A state-space model does not count, since older files may use the name `model` for anything.
    """
    try:
        found = find_method(file, [hedged], is_strategy).load()
    except NoSuchClass:
        return False
    return is_strategy(found) or not isinstance(resolve_method(found, hedged=hedged), ModelMethod)


def _backtest_to_check(spec: object, legs: int, settings: Settings, params: Params) -> Backtest:
    """Build the backtest of a strategy, a method or a rule, on `legs` symbols.

    A file that holds only a rule is tried on the default method.
    """
    hedged = legs > 1
    if isinstance(spec, str) and spec in HEDGE_METHODS | TREND_METHODS:
        hedged = spec in HEDGE_METHODS
    if is_file_spec(spec) and not _has_estimator_or_strategy(spec, hedged):
        with suppress(NoSuchClass):
            rule = replace(settings.rule, rule=UserClass.of(spec, RULE_ROLE))
            settings = replace(settings, rule=rule)
            spec = default_method(legs)
    return build_backtests([spec], settings, params, hedged=hedged)[0]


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
    settings = build_settings("check", options)
    require_symbols(symbols, data, "check")
    legs = load(symbols, data, settings.data, progress)
    backtest = _backtest_to_check(strategy, len(legs), settings, params)
    market = market_for(legs, [backtest], settings)

    # The check always runs in Backtrader, so --engine compiled is noted as having no effect.
    unused_options = ["engine"] if backtest.engine == COMPILED else []
    engine_scope = Scope("check", unused_options, reason="it watches the orders in Backtrader")
    backtest = backtest.with_engine(BACKTRADER)
    notes = backtest.require(market) + option_notes([backtest], settings, params, engine_scope)

    findings = find_lookahead(backtest, market, settings.search.cuts, progress or no_progress)
    return check_report(findings, settings, notes)
