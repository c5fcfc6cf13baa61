"""`compare`: one pair or basket, traded with several hedge methods."""

from typing import Unpack

from kalmanbt.feeds._load import Data, Progress
from kalmanbt.reports._report import Report
from kalmanbt.reports.pages._backtest import backtest_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import (
    DEFAULT_PAIR,
    Methods,
    Params,
    Symbol,
    hedged_market,
    load,
    settings_of,
)
from kalmanbt.runners._keywords import CompareOptions
from kalmanbt.runners.evidence._study import BOOK_METHODS, hedged_study
from kalmanbt.runners.recipes._resolve import recipes_of, unused_notes


@repeatable
def compare(
    *symbols: Symbol,
    data: Data = None,
    methods: Methods = BOOK_METHODS,
    params: Params = None,
    progress: Progress | None = None,
    **options: Unpack[CompareOptions],
) -> Report:
    """Trade the first symbol against the others. With no symbols: KO and PEP from the sample.

    Symbols are names, paths or pandas objects. A method is a built-in name, or a
    `HedgeEstimator` (class, instance or "FILE.py"). It and a `rule` of your own receive `params`.
    `options` are those of the command, with underscores.
    """
    settings = settings_of("compare", options)
    recipes = recipes_of(methods, settings, params, hedged=True)
    market = hedged_market(load(symbols, data, settings.data, progress, DEFAULT_PAIR))
    title = "Pairs trading" if len(market.symbols) == 2 else "Basket trading"
    study, edge = hedged_study(market, recipes, settings, progress)
    return backtest_report(title, [study], edge, settings, unused_notes(recipes, settings))
