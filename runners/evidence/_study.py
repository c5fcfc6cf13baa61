"""Single backtests through Backtrader, side by side, with their evidence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalmanbt.analytics import Edge, cointegration_tests, tradable_terms
from kalmanbt.engines import Result
from kalmanbt.feeds import Market, Progress, quiet
from kalmanbt.reports import BUY_AND_HOLD, Comparison, Evidence
from kalmanbt.runners._inputs import Params
from kalmanbt.runners.backtests import Recipe, follow_script, recipes_of, specs_of
from kalmanbt.runners.evidence._frictions import unit_notes
from kalmanbt.runners.evidence._histories import Repeated, edge_of
from kalmanbt.runners.evidence._intervals import sharpe_intervals
from kalmanbt.runners.evidence._reruns import rerun
from kalmanbt.runners.search import Walk
from kalmanbt.settings import AccountSettings, OwnTerms, Settings
from kalmanbt.strategies import Script

BOOK_METHODS = ("rolling-ls", "kalman", "kalman-momentum")
_MOVING_AVERAGE = "moving-average"


def buy_and_hold(
    market: Market, account: AccountSettings, first_bar: int, progress: Progress = quiet
) -> list[Result]:
    """The baseline of a single symbol. Several have none."""
    if len(market.symbols) > 1:
        return []
    plain = replace(account, own=OwnTerms(), leverage=1.0, vol_target=None)
    invested = (np.arange(len(market)) >= first_bar).astype(float)
    script = Script(invested, np.ones((1, len(market))), first_bar)
    return [follow_script(BUY_AND_HOLD, market, plain, script, progress)]


def _tried(methods: int, markets: int) -> str:
    if markets > 1:
        return f"{methods} methods on {markets} symbols"
    return f"{methods} methods" if methods > 1 else ""


def studies_of(
    markets: Sequence[Market],
    recipes: Sequence[Recipe],
    settings: Settings,
    progress: Progress | None,
) -> tuple[list[Comparison], Edge]:
    """Backtest each recipe on each market, and judge them all as one search."""
    warnings = [[note for r in recipes for note in r.require_single(market)] for market in markets]
    parts: list[Repeated] = []
    progress = progress or quiet
    comparisons, obstacle = [], ""
    for market, notes in zip(markets, warnings, strict=True):
        results, evidence = [recipe.backtest(market, progress) for recipe in recipes], None
        # A strategy may have set its own terms, and its re-runs start from those.
        used = [replace(r, account=done.account) for r, done in zip(recipes, results, strict=True)]
        account = used[0].account if len(used) == 1 else settings.account
        results += buy_and_hold(market, account, results[0].first_bar, progress)
        if settings.evidence.evidence != "off":
            evidence, own, reason = rerun(used, results, market, settings.evidence, progress)
            parts, obstacle = parts + own, obstacle or reason
        notes += unit_notes(recipes, market)
        comparisons.append(Comparison.of(market, results, account, evidence, notes))
    if not parts:
        return comparisons, Edge.skipped(settings.account)
    return comparisons, edge_of(parts, _tried(len(recipes), len(markets)), obstacle)


def hedged_study(
    market: Market, recipes: Sequence[Recipe], settings: Settings, progress: Progress | None
) -> tuple[Comparison, Edge]:
    ([done], edge), logs = studies_of([market], recipes, settings, progress), market.log_close
    periods = {"training": logs[:, : settings.hedge.train].copy(), "all": logs}
    tests = {name: cointegration_tests(bars) for name, bars in periods.items() if bars.size}
    return replace(done, cointegration=tests), edge


def _on_tradable_terms(total_return: float, sharpe: float) -> dict[str, float]:
    return {"tradable_return": total_return, "tradable_sharpe": sharpe}


def winner_study(
    market: Market, recipe: Recipe, result: Result, since: int, edge: Edge
) -> Comparison:
    """A sweep's best run, with what it makes on tradable terms from bar `since`."""
    evidence = None
    if edge.tradable is not None:
        run = (
            replace(recipe, account=tradable_terms(result.account))
            .measure(market, since=since)
            .metrics
        )
        figures = _on_tradable_terms(float(run.total_return[0]), float(run.sharpe[0]))
        evidence = Evidence({result.method: figures})
    results = [result, *buy_and_hold(market, result.account, since)]
    return Comparison.of(market, results, result.account, evidence)


def walk_study(
    market: Market, walked: Walk, tradable: Walk | None, settings: Settings
) -> Comparison:
    accounts, evidence = walked.accounts, None
    if settings.evidence.evidence != "off":
        evidence = sharpe_intervals(accounts, market, settings.evidence.seed)
        figures = {name: dict(own) for name, own in evidence.figures.items()}
        for again in tradable.accounts if tradable else ():
            figures[again.method] |= _on_tradable_terms(
                again.metrics["total_return"], again.metrics["sharpe"]
            )
        evidence = replace(evidence, figures=figures)
    hold = buy_and_hold(market, accounts[0].account, accounts[0].first_bar)
    return Comparison.of(market, accounts + hold, accounts[0].account, evidence, walked.notes)


def trend_recipes(filters: object, settings: Settings, params: Params = None) -> list[Recipe]:
    """The chosen filters, and the moving average to set them against."""
    specs = specs_of(filters)
    baseline = [] if _MOVING_AVERAGE in specs else [_MOVING_AVERAGE]
    return recipes_of([*specs, *baseline], settings, params, hedged=False)
