"""Repeat a whole search on histories with no edge, on the given terms and on tradable ones."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kalmanbt import InputError
from kalmanbt.analytics import (
    Best,
    Edge,
    NullHistories,
    late_shares,
    luck_p_value,
    merit,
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
from kalmanbt.research.verdict._repairs import Repairer, despite_faults
from kalmanbt.research.verdict._threads import suits_threads
from kalmanbt.settings import COMPILED, AccountSettings, EvidenceSettings

GIVEN, TRADABLE = 0, 1
# With fewer runs than this in a batch, on a short history, the time goes to Python and threads only
# hinder each other.
_WORTH_THREADS = 32


@dataclass(frozen=True)
class _Batch:
    """Runs that share a batch, with the account and levels of their terms: given, then tradable."""

    backtest: Backtest
    variation: Variation
    terms: Sequence[tuple[AccountSettings, Columns]]

    @classmethod
    def of(cls, backtest: Backtest, variation: Variation) -> "_Batch":
        account, levels = backtest.account, dict(variation.levels)
        terms = tradable_terms(account)
        same = terms == account
        if levels.keys() & {"cost_bps", "slippage_bps"}:
            cost = levels.get("cost_bps", np.full(len(variation.filter_of), account.cost_bps))
            slippage = levels.get("slippage_bps", account.slippage_bps)
            levels["cost_bps"] = tradable_cost(cost, slippage)
            same = terms.fill == account.fill and bool((levels["cost_bps"] == cost).all())
        given = account, variation.levels
        return cls(backtest, variation, [given] if same else [given, (terms, levels)])

    @property
    def _both_terms(self) -> Variation | None:
        """Two lanes cost little more than one, if a lone run's terms differ in no other way."""
        (given, levels), (tradable, _) = self.terms[0], self.terms[-1]
        is_lone = self.backtest.sleeve and not (
            levels or self.variation.method or self.variation.rule
        )
        if not is_lone or self.backtest.user_code or len(self.terms) == 1:
            return None
        own = {
            "cost_bps": [given.cost_bps, tradable.cost_bps],
            AT_CLOSE: [given.fill == "close", 0],
        }
        return Variation(
            np.zeros(2, np.int64), levels={n: np.array(v, float) for n, v in own.items()}
        )

    def measure(self, market: Market, since: int, stale: Market | None = None) -> Floats:
        """As (terms, metric, run). Tradable fills at the next close are tried on `stale`."""
        if stale is None and len(market) >= LONG_HISTORY and (both := self._both_terms):
            tradable = replace(self.backtest, account=self.terms[-1][0])
            return tradable.measure(market, NO_MARKS, since, both).table.T[:, :, np.newaxis]
        measure, given = self.backtest.prepared(market, self.variation), self.terms[0]
        runs = measure(*given, NO_MARKS, since).table
        if stale is not None and self.terms[-1][0].fill == "next-close":
            measure = self.backtest.prepared(stale, self.variation)
        elif len(self.terms) == 1:
            return np.array([runs, runs])
        return np.array([runs, measure(*self.terms[-1], NO_MARKS, since).table])

    def measure_on_noise(self, history: Market, since: int, stale: Market | None) -> Floats:
        try:
            return self.measure(history, since, stale)
        except InputError:
            if self.backtest.user_code:
                raise
        # The draw left a leg flat through training, so nothing can be fitted.
        return np.full((2, len(Metrics._fields), len(self.variation.filter_of)), np.nan)


class Repeated(NamedTuple):
    """One market's part of a search.

    `real` is (terms, metric, run), and `simulated` has a first axis of histories.
    """

    market: Market
    grids: Sequence[Grid]
    since: int
    real: Floats
    simulated: Floats

    def metrics(self, terms: int) -> Metrics:
        return Metrics(*self.real[terms])

    def simulated_metrics(self, terms: int) -> Metrics:
        """Each as (history, run)."""
        return Metrics(*self.simulated[:, terms].swapaxes(0, 1))


def repeat(
    market: Market,
    grids: Sequence[Grid],
    since: int,
    settings: EvidenceSettings | None,
    progress: Progress,
    workers: int | None = 1,
) -> Repeated:
    """Runs are measured from bar `since`. Without settings, only the real history is run."""
    batches = [_Batch.of(*batch) for grid in grids for batch in grid.batches(market)]
    real = np.concatenate([batch.measure(market, since) for batch in batches], axis=-1)
    seed, late = settings.seed if settings else 0, late_shares(market)
    histories = NullHistories(market, seed)
    # Stale prices trade less often and scatter a Sharpe more widely than independent bars do.
    stale_histories = NullHistories(market, seed, late) if late.any() else None

    def on_history(number: int) -> Floats:
        history = histories.draw(number)
        stale = None if stale_histories is None else stale_histories.draw(number)
        return np.concatenate([s.measure_on_noise(history, since, stale) for s in batches], axis=-1)

    def every(count: int) -> Iterator[Floats]:
        is_long = suits_threads(market, (grid.backtest for grid in grids))
        if workers == 1 or not (is_long or real.shape[-1] >= _WORTH_THREADS * len(batches)):
            yield from map(on_history, range(count))
            return
        with ThreadPoolExecutor(workers or usable_cores()) as pool:
            yield from pool.map(on_history, range(count))

    simulated = np.empty((settings.simulations if settings else 0, *real.shape))
    for number, measured in enumerate(every(len(simulated))):
        simulated[number] = measured
        progress("Luck test", number + 1, len(simulated))
    if len(market) >= LONG_HISTORY:
        release_memory()
    return Repeated(market, grids, since, real, simulated)


class _Winner(NamedTuple):
    """`by_luck` has the best Sharpe of the same search on each history."""

    best: Best
    backtest: Backtest
    part: Repeated
    by_luck: Floats

    def repaired(self, repairer: Repairer) -> Best:
        market, backtest = self.part.market, replace(self.backtest, account=self.best.terms)
        result = backtest.by(COMPILED).run(market)
        # On a long history the filter's lines take more memory than the repairs do.
        kept = result.bars.filter(["equity", "growth", "riskless_return"]).copy()
        result = replace(result, bars=kept, weights=result.weights[:0].copy())
        result = repairer(result)
        metrics = Runs.of(result, market, since=self.part.since).metrics
        earned, sharpe = float(metrics.total_return[0]), float(metrics.sharpe[0])
        p_value = luck_p_value(sharpe, self.by_luck)
        return replace(self.best, total_return=earned, sharpe=sharpe, p_value=p_value)


def _winner(parts: Sequence[Repeated], terms: int) -> _Winner:
    merits = [merit(p.metrics(terms).sharpe, p.metrics(terms).total_return) for p in parts]
    at = int(np.argmax([values.max() for values in merits]))
    part, run = parts[at], int(merits[at].argmax())
    metrics, point = part.metrics(terms), run
    for grid in part.grids:
        if point < len(grid):
            break
        point -= len(grid)
    backtest, by_luck = grid.backtest_at(point), np.zeros(0)
    if all(len(each.simulated) for each in parts):
        drawn = [each.simulated_metrics(terms) for each in parts]
        # A run that never traded has earned nothing.
        bests = [merit(np.nan_to_num(m.sharpe), m.total_return).max(axis=1) for m in drawn]
        by_luck = np.max(bests, axis=0)
    best = Best(
        backtest.name,
        part.market.name,
        tradable_terms(backtest.account) if terms == TRADABLE else backtest.account,
        float(metrics.total_return[run]),
        float(metrics.sharpe[run]),
        int(metrics.trades[run]),
        grid.point(point),
        luck_p_value(metrics.sharpe[run], by_luck) if len(by_luck) else math.nan,
    )
    return _Winner(best, backtest, part, by_luck)


def edge_of(parts: Sequence[Repeated], search: str, obstacle: str = "") -> Edge:
    """The best of all the parts, against the best of them on each history."""
    winner, given = _winner(parts, TRADABLE), _winner(parts, GIVEN).best
    tradable, market = winner.best, winner.part.market
    given = tradable if given.terms == tradable.terms else given
    if obstacle:
        return Edge(tradable.terms, search, tradable=tradable, obstacle=obstacle)
    most_trades = int(max(part.metrics(TRADABLE).trades.max() for part in parts))
    test = f"the same search on {len(parts[0].simulated):,} simulated histories with no edge"
    edge = Edge.judged(
        tradable, given, len(market) - 1 - winner.part.since, most_trades, search, test
    )
    return despite_faults(edge, {market.name: (market, winner.backtest)}, winner.repaired)
