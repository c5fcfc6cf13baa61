"""Single backtests through Backtrader, side by side, with their evidence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalmanbt.analytics._cointegration import cointegration_tests
from kalmanbt.engines._result import Result
from kalmanbt.feeds._load import Progress, quiet
from kalmanbt.feeds._market import Market
from kalmanbt.reports._study import BUY_AND_HOLD, Study
from kalmanbt.runners._inputs import Params
from kalmanbt.runners.evidence._reruns import gather_evidence
from kalmanbt.runners.recipes._recipe import Recipe, follow_script
from kalmanbt.runners.recipes._resolve import recipes_of, specs_of
from kalmanbt.settings._commands import Settings
from kalmanbt.settings._groups import AccountSettings
from kalmanbt.strategies._scripted import Script

BOOK_METHODS = ("rolling-ls", "kalman", "kalman-momentum")
_MOVING_AVERAGE = "moving-average"


def buy_and_hold(market: Market, account: AccountSettings, first_bar: int) -> Result:
    invested = (np.arange(len(market)) >= first_bar).astype(float)
    script = Script(invested, np.ones((1, len(market))), first_bar)
    return follow_script(BUY_AND_HOLD, market, account, script)


def study(
    market: Market, recipes: Sequence[Recipe], settings: Settings, progress: Progress | None
) -> Study:
    """Backtest each recipe and weigh the evidence. One symbol is also bought and held."""
    notes = [note for recipe in recipes for note in recipe.require_single(market)]
    progress, results = progress or quiet, []
    for done, recipe in enumerate(recipes):
        progress(f"Backtesting {market.name}", done, len(recipes))
        results.append(recipe.backtest(market))
    progress(f"Backtesting {market.name}", len(recipes), len(recipes))
    if len(market.symbols) == 1:
        results.append(buy_and_hold(market, settings.account, results[0].first_bar))
    evidence = gather_evidence(recipes, results, market, settings.evidence, progress)
    return Study.of(market, results, settings.account, evidence, notes)


def hedged_study(
    market: Market, recipes: Sequence[Recipe], settings: Settings, progress: Progress | None
) -> Study:
    done, logs = study(market, recipes, settings, progress), market.log_close
    periods = {"training": logs[:, : settings.hedge.train].copy(), "all": logs}
    tests = {name: cointegration_tests(bars) for name, bars in periods.items() if bars.size}
    return replace(done, cointegration=tests)


def trend_recipes(filters: object, settings: Settings, params: Params = None) -> list[Recipe]:
    """The chosen filters, and the moving average to set them against."""
    specs = specs_of(filters)
    baseline = [] if _MOVING_AVERAGE in specs else [_MOVING_AVERAGE]
    return recipes_of([*specs, *baseline], settings, params, hedged=False)
