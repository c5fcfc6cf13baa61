"""Test a search against luck, by repeating all of it on simulated histories with no edge.

A simulated history is the market's own bars in a random order, drawn with replacement. It keeps
their drift, volatility and correlation, but has no trend or mean reversion to find. Then

    p = (1 + histories whose best Sharpe ratio is at least the real best) / (1 + histories)

This is worked out twice: on the terms that the user gave, and on tradable ones.
"""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kalmanbt import InputError
from kalmanbt.analytics import (
    BestRun,
    Edge,
    NullHistories,
    late_shares,
    luck_p_value,
    ranking_score,
    tradable_cost,
    tradable_terms,
)
from kalmanbt.engines import NO_MARKS, Metrics, Runs
from kalmanbt.engines.compiled import AT_CLOSE, LONG_HISTORY, Variation
from kalmanbt.feeds import Market, Progress
from kalmanbt.jobs import usable_cores
from kalmanbt.numerics import Columns, Floats, release_memory
from kalmanbt.research.backtests import Backtest
from kalmanbt.research.search import Grid
from kalmanbt.research.verdict._repairs import Repairer, retest_without_faults
from kalmanbt.research.verdict._threads import suits_threads
from kalmanbt.settings import COMPILED, AccountSettings, EvidenceSettings

# Positions along the `terms` axis of the arrays of metrics.
GIVEN = 0
TRADABLE = 1
# With fewer runs than this in a batch, on a short history, the time goes to Python and threads only
# hinder each other.
_RUNS_WORTH_THREADS = 32


class _Terms(NamedTuple):
    """The account that a batch runs in, and the numeric options that differ between its runs."""

    account: AccountSettings
    levels: Columns


@dataclass(frozen=True)
class _Batch:
    """Runs of one backtest that are measured together, on the given terms and on tradable ones.

    `tradable` is the very same object as `given` if the given terms can already be traded.
    """

    backtest: Backtest
    variation: Variation
    given: _Terms
    tradable: _Terms

    @classmethod
    def of(cls, backtest: Backtest, variation: Variation) -> "_Batch":
        """Build the batch of a backtest's `variation`, and work out each run's tradable terms."""
        account = backtest.account
        tradable_account = tradable_terms(account)
        tradable_levels = dict(variation.levels)
        already_tradable = tradable_account == account

        if variation.levels.keys() & {"cost_bps", "slippage_bps"}:  # Costs differ from run to run.
            runs = len(variation.filter_of)
            cost = variation.levels.get("cost_bps", np.full(runs, account.cost_bps))
            slippage = variation.levels.get("slippage_bps", account.slippage_bps)
            tradable_levels["cost_bps"] = tradable_cost(cost, slippage)
            same_costs = bool((tradable_levels["cost_bps"] == cost).all())
            already_tradable = tradable_account.fill == account.fill and same_costs

        given = _Terms(account, variation.levels)
        tradable = given if already_tradable else _Terms(tradable_account, tradable_levels)
        return cls(backtest, variation, given, tradable)

    def _terms_as_lanes(self) -> Variation | None:
        """Return a `Variation` of two runs, one on the user's costs and fills and one on tradable.

        The compiled engine runs two side by side for little more than the cost of one. Return None
        if the two sets of terms are the same, or unless the batch is one run of one built-in
        sleeve.
        """
        has_several_runs = self.given.levels or self.variation.method or self.variation.rule
        is_built_in_sleeve = self.backtest.sleeve and not self.backtest.user_code
        if has_several_runs or not is_built_in_sleeve or self.tradable is self.given:
            return None

        given = self.given.account
        levels = {
            "cost_bps": np.array([given.cost_bps, self.tradable.account.cost_bps], float),
            AT_CLOSE: np.array([given.fill == "close", False], float),
        }
        return Variation(np.zeros(2, np.int64), levels=levels)

    def measure(self, market: Market, since: int, stale: Market | None = None) -> Floats:
        """Measure the batch's runs from bar `since`, as an array of (terms, metric, run).

        `stale` is a version of the market whose moves spill into the next bar. If there is one,
        tradable fills at the next close are tried on it.
        """
        if stale is None and len(market) >= LONG_HISTORY:
            lanes = self._terms_as_lanes()
            if lanes:
                backtest = replace(self.backtest, account=self.tradable.account)
                return backtest.measure(market, NO_MARKS, since, lanes).table.T[:, :, np.newaxis]

        measure = self.backtest.measurer(market, self.variation)
        on_given = measure(*self.given, NO_MARKS, since).table
        if stale is not None and self.tradable.account.fill == "next-close":
            measure = self.backtest.measurer(stale, self.variation)
        elif self.tradable is self.given:
            return np.array([on_given, on_given])
        on_tradable = measure(*self.tradable, NO_MARKS, since).table
        return np.array([on_given, on_tradable])

    def measure_simulated(self, history: Market, since: int, stale: Market | None) -> Floats:
        """Measure the runs on a simulated history, or give NaN if our method cannot be fitted."""
        try:
            return self.measure(history, since, stale)
        except InputError:
            if self.backtest.user_code:
                raise
        # The draw left a leg flat through training, so nothing can be fitted.
        return np.full((2, len(Metrics._fields), len(self.variation.filter_of)), np.nan)


class SimulatedRuns(NamedTuple):
    """The metrics of some grids' runs on one market, and on simulated histories of that market.

    `real` is (terms, metric, run) and `simulated` is (history, terms, metric, run). The terms are
    GIVEN and TRADABLE, and the runs go through the grids in order. Returns count from bar `since`.
    """

    market: Market
    grids: Sequence[Grid]
    since: int
    real: Floats
    simulated: Floats

    def metrics(self, terms: int) -> Metrics:
        """Return each run's metrics on the real history, on the GIVEN or the TRADABLE terms."""
        return Metrics(*self.real[terms])

    def simulated_metrics(self, terms: int) -> Metrics:
        """Return the metrics on the simulated histories, each as an array of (history, run)."""
        return Metrics(*self.simulated[:, terms].swapaxes(0, 1))

    def locate(self, run: int) -> tuple[Grid, int]:
        """Return the grid that a run belongs to, and the run's number within that grid."""
        for grid in self.grids:
            if run < len(grid):
                break
            run -= len(grid)
        return grid, run


def simulate_grids(
    market: Market,
    grids: Sequence[Grid],
    since: int,
    settings: EvidenceSettings | None,
    progress: Progress,
    workers: int | None = 1,
) -> SimulatedRuns:
    """Run every point of the grids on the real market, and then on each simulated history.

    Runs are measured from bar `since`. Without `settings`, only the real market is run. `workers`
    is the most threads to use, and None means one for each core.
    """
    batches = [_Batch.of(*batch) for grid in grids for batch in grid.batches(market)]
    real = np.concatenate([batch.measure(market, since) for batch in batches], axis=-1)

    seed = settings.seed if settings else 0
    history_count = settings.simulations if settings else 0
    spillover = late_shares(market)
    histories = NullHistories(market, seed)
    # Stale prices trade less often and scatter a Sharpe more widely than independent bars do.
    stale_histories = NullHistories(market, seed, spillover) if spillover.any() else None

    def measure_history(number: int) -> Floats:
        """Draw one simulated history and measure every run on it, as (terms, metric, run)."""
        history = histories.draw(number)
        stale = None if stale_histories is None else stale_histories.draw(number)
        tables = [batch.measure_simulated(history, since, stale) for batch in batches]
        return np.concatenate(tables, axis=-1)

    def measure_histories() -> Iterator[Floats]:
        """Yield each simulated history's metrics in order, using threads where they help."""
        is_long = suits_threads(market, (grid.backtest for grid in grids))
        has_large_batches = real.shape[-1] >= _RUNS_WORTH_THREADS * len(batches)
        if workers == 1 or not (is_long or has_large_batches):
            yield from map(measure_history, range(history_count))
            return
        with ThreadPoolExecutor(workers or usable_cores()) as pool:
            yield from pool.map(measure_history, range(history_count))

    simulated = np.empty((history_count, *real.shape))
    for number, metrics in enumerate(measure_histories()):
        simulated[number] = metrics
        progress("Luck test", number + 1, history_count)

    if len(market) >= LONG_HISTORY:
        release_memory()
    return SimulatedRuns(market, grids, since, real, simulated)


class _Winner(NamedTuple):
    """The best run of a search on one set of terms, with its backtest and its market's runs.

    `lucky_sharpes` has the best Sharpe ratio that the same search found on each simulated history.
    """

    best: BestRun
    backtest: Backtest
    part: SimulatedRuns
    lucky_sharpes: Floats

    def retest(self, repairer: Repairer) -> BestRun:
        """Work out the winner's return, Sharpe ratio and p-value without the data's faults."""
        market = self.part.market
        backtest = replace(self.backtest, account=self.best.terms)
        result = backtest.with_engine(COMPILED).run(market)

        # On a long history the filter's lines take more memory than the repairs do.
        needed_bars = result.bars.filter(["equity", "growth", "riskless_return"]).copy()
        result = replace(result, bars=needed_bars, weights=result.weights[:0].copy())
        result = repairer(result)

        metrics = Runs.of(result, market, since=self.part.since).metrics
        total_return = float(metrics.total_return[0])
        sharpe = float(metrics.sharpe[0])
        p_value = luck_p_value(sharpe, self.lucky_sharpes)
        return replace(self.best, total_return=total_return, sharpe=sharpe, p_value=p_value)


def _lucky_sharpes(parts: Sequence[SimulatedRuns], terms: int) -> Floats:
    """Return the best Sharpe ratio among all the search's runs, on each simulated history.

    `terms` is GIVEN or TRADABLE. The array is empty if any of the `parts` was not simulated.
    """
    if not all(len(part.simulated) for part in parts):
        return np.zeros(0)

    best_by_part = []
    for part in parts:
        metrics = part.simulated_metrics(terms)
        sharpes = np.nan_to_num(metrics.sharpe)  # A run that never traded has earned nothing.
        best_by_part.append(ranking_score(sharpes, metrics.total_return).max(axis=1))
    return np.asarray(np.max(best_by_part, axis=0))


def _find_winner(parts: Sequence[SimulatedRuns], terms: int) -> _Winner:
    """Find the search's best run on the real prices, and its p-value against luck.

    `parts` together hold all the search's runs. `terms` is GIVEN or TRADABLE.
    """
    real_metrics = [part.metrics(terms) for part in parts]
    merits = [ranking_score(metrics.sharpe, metrics.total_return) for metrics in real_metrics]
    best_part = int(np.argmax([values.max() for values in merits]))
    run = int(merits[best_part].argmax())

    part = parts[best_part]
    metrics = real_metrics[best_part]
    grid, point = part.locate(run)
    backtest = grid.backtest_at(point)
    lucky_sharpes = _lucky_sharpes(parts, terms)
    p_value = luck_p_value(metrics.sharpe[run], lucky_sharpes) if len(lucky_sharpes) else math.nan

    best = BestRun(
        method=backtest.name,
        symbol=part.market.name,
        terms=tradable_terms(backtest.account) if terms == TRADABLE else backtest.account,
        total_return=float(metrics.total_return[run]),
        sharpe=float(metrics.sharpe[run]),
        trades=int(metrics.trades[run]),
        params=grid.point(point),
        p_value=p_value,
    )
    return _Winner(best, backtest, part, lucky_sharpes)


def simulated_edge(parts: Sequence[SimulatedRuns], description: str, obstacle: str = "") -> Edge:
    """Reach a verdict, by setting the best real run against the best on each simulated history.

    `description` says what was tried. With an `obstacle`, the best run is named but not judged.
    """
    winner = _find_winner(parts, TRADABLE)
    tradable = winner.best
    given = _find_winner(parts, GIVEN).best
    if given.terms == tradable.terms:
        given = tradable
    if obstacle:
        return Edge(tradable.terms, description, tradable=tradable, untested_reason=obstacle)

    market = winner.part.market
    traded_bars = len(market) - 1 - winner.part.since
    most_trades = int(max(part.metrics(TRADABLE).trades.max() for part in parts))
    test = f"the same search on {len(parts[0].simulated):,} simulated histories with no edge"
    edge = Edge.from_best_runs(tradable, given, traded_bars, most_trades, description, test)
    return retest_without_faults(edge, {market.name: (market, winner.backtest)}, winner.retest)
