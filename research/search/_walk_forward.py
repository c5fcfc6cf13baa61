"""A walk-forward: choose the best settings on the past, trade them for a while, and choose again.

Each round is a *fold*. It ranks the grids' runs on a window of earlier bars, and from its *choice
bar*, where that window ends, follows the best of them until the next fold's choice bar.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.analytics import sharpe, sharpe_and_volatility, simple_returns
from kalmanbt.engines import Result
from kalmanbt.engines.books import Books, build_result
from kalmanbt.engines.compiled import follow_leaders
from kalmanbt.feeds import Market, no_progress
from kalmanbt.filters import MOST_LEGS
from kalmanbt.numerics import Floats, Ints
from kalmanbt.reports import FIXED, WALK_FORWARD
from kalmanbt.research.backtests import Backtest, ScriptedBacktest, engines_agree, unrepeatable_note
from kalmanbt.research.search._grid import Grid
from kalmanbt.research.search._search import Search
from kalmanbt.rules import ratio_names
from kalmanbt.settings import ACCOUNT, flag
from kalmanbt.strategies import Script

# The columns of a followed run's bars that are copied to the walk-forward's, for its report.
_FOLLOWED_LINES = (
    "estimate",
    "spread",
    "zscore",
    "score",
    "reverting",
    "trending",
    "hedge_ratio_sd",
    *ratio_names(MOST_LEGS),
)
# Positions along the second axis of `Runs.at_marks`.
_RETURN_SUM = 0
_SQUARE_SUM = 1
_EQUITY = 2


@dataclass(frozen=True)
class _ChoiceTask:
    """A job's task that finds, among a block of runs, the best on each fold's window.

    Fold `i` has the window from `window_starts[i]` to `choice_bars[i]`. Each candidate runs once
    over all the bars, and a window scores the returns that fall inside it.
    """

    market: Market
    grids: Sequence[Grid]
    window_starts: Ints
    choice_bars: Ints

    @property
    def marks(self) -> Ints:
        """The bars on which any window starts or ends, in order."""
        return np.union1d(self.window_starts, self.choice_bars)

    def __call__(self, part: int, start: int, stop: int) -> Floats:
        """Return each fold's best Sharpe ratio and the number of that run, as (2, fold).

        The ratio is -inf if no run in the block traded in the window and survived it.
        """
        marks = self.marks
        marked = self.grids[part].evaluate(self.market, start, stop, marks).at_marks
        at_start = marked[np.searchsorted(marks, self.window_starts)]
        at_end = marked[np.searchsorted(marks, self.choice_bars)]
        sums = at_end - at_start

        bars = (self.choice_bars - self.window_starts)[:, np.newaxis]
        bars_a_year = self.market.frequency.bars_a_year
        sharpes = sharpe_and_volatility(
            sums[:, _RETURN_SUM], sums[:, _SQUARE_SUM], bars, bars_a_year
        )[0]
        has_traded = sums[:, _SQUARE_SUM] > 0
        is_solvent = at_end[:, _EQUITY] > 0
        merits = np.where(has_traded & is_solvent & np.isfinite(sharpes), sharpes, -np.inf)
        return np.array([merits.max(axis=1), start + merits.argmax(axis=1)])


class _Choice(NamedTuple):
    """The run that a fold chooses: number `run` of grid number `part`. The default is no run.

    The smallest tuple is the best choice. So ties go to the earliest run, whichever block of the
    job finishes first.
    """

    minus_sharpe: float = np.inf
    part: int = 0
    run: int = 0

    @property
    def found(self) -> bool:
        """Whether any run could be chosen. If none could, the account is flat for the fold."""
        return self.minus_sharpe < np.inf


class _FullRun(NamedTuple):
    """A backtest that has been run over all the bars, so that an account can follow it."""

    backtest: Backtest
    books: Books
    result: Result


def _run_in_full(backtest: Backtest, search: Search) -> _FullRun:
    books = backtest.books(search.market, search.progress or no_progress)
    return _FullRun(backtest, books, backtest.result(search.market, books))


@dataclass(frozen=True)
class WalkForward:
    """The outcome of a walk-forward.

    `accounts` has two results: the walk-forward's own, and one that keeps the settings as given.
    `folds` has a row for each fold. `notes` warn of the user's code that did not repeat itself.
    """

    accounts: list[Result]
    folds: pd.DataFrame
    notes: list[str]


def _choose_runs(
    search: Search, task: _ChoiceTask
) -> tuple[tuple[list[_Choice], list[_FullRun | None]], bool]:
    """Choose each fold's best run, and run it in full.

    Return (choices, full runs), with None as the run of a fold that chose nothing, and whether the
    engines agreed on the runs that have code of the user's.
    """
    choices = [_Choice()] * len(task.choice_bars)
    blocks = search.run_blocks(task, task.marks, task.window_starts, task.choice_bars)
    for (part, _, _), block_bests in blocks:
        rivals = (_Choice(-ratio, part, int(run)) for ratio, run in block_bests.T.tolist())
        choices = [min(choice, rival) for choice, rival in zip(choices, rivals, strict=True)]

    distinct = dict.fromkeys((choice.part, choice.run) for choice in choices if choice.found)
    full_runs = {
        (part, run): _run_in_full(task.grids[part].backtest_at(run), search)
        for part, run in distinct
    }
    agrees = all(
        engines_agree(backtest, task.market, result)
        for backtest, _, result in full_runs.values()
        if backtest.user_code and backtest.compiles
    )
    fold_runs = [full_runs[choice.part, choice.run] if choice.found else None for choice in choices]
    return (choices, fold_runs), agrees


def _followed_stretches(
    market: Market, choice_bars: Ints, fold_runs: Sequence[_FullRun | None]
) -> Iterator[tuple[int, int, _FullRun]]:
    """Yield (first bar, end bar, run) for each fold that follows a run."""
    stops = [*choice_bars[1:], len(market)]
    for start, stop, run in zip(choice_bars, stops, fold_runs, strict=True):
        if run is not None:
            yield start, stop, run


def _splice_signals(
    market: Market, choice_bars: Ints, fold_runs: Sequence[_FullRun | None]
) -> Script:
    """Join the signals and weights of the folds' chosen runs into one `Script` to trade.

    The position is also resized where a fold begins, if its run's weights differ from the last's.
    """
    signal = np.zeros(len(market))
    weights = np.zeros(market.close.shape)
    resize_bars: set[int] = set()
    for start, stop, run in _followed_stretches(market, choice_bars, fold_runs):
        assert run.backtest.sleeve is not None
        signal[start:stop] = run.result.bars["signal"].to_numpy()[start:stop]
        run_weights = run.result.weights.to_numpy().T
        if (run_weights[:, start] != weights[:, start]).any():
            resize_bars.add(start)
        if run.backtest.sleeve.rule.rehedges:
            resize_bars.update(range(start, stop))
        weights[:, start:] = run_weights[:, start:]
    return Script(signal, weights, int(choice_bars[0]), resize_bars)


def _splice_lines(
    market: Market, choice_bars: Ints, fold_runs: Sequence[_FullRun | None]
) -> dict[str, Floats]:
    """Join each fold's spread, z-score, threshold and other lines. They are NaN where no run is."""
    lines: dict[str, Floats] = defaultdict(lambda: np.full(len(market), np.nan))
    for start, stop, run in _followed_stretches(market, choice_bars, fold_runs):
        result = run.result
        for name in result.bars.columns.intersection(_FOLLOWED_LINES):
            lines[name][start:stop] = result.bars[name].to_numpy()[start:stop]
        threshold = (result.params | result.fitted).get("threshold")
        if isinstance(threshold, float):
            lines["threshold"][start:stop] = threshold
    return lines


def _follow_runs(
    name: str,
    market: Market,
    choice_bars: Ints,
    fold_runs: Sequence[_FullRun | None],
    base_run: _FullRun,
) -> Result:
    """Trade one account that follows each fold's run in turn, on the terms of `base_run`.

    It follows sleeves by their signals, and a `bt.Strategy` by its holdings.
    """
    runs = [base_run, *filter(None, fold_runs)]
    if all(run.backtest.sleeve for run in runs):
        base = base_run.backtest
        script = _splice_signals(market, choice_bars, fold_runs)
        result = ScriptedBacktest(base.account, name, script, engine=base.engine).run(market)
        lines = _splice_lines(market, choice_bars, fold_runs)
        return replace(result, bars=result.bars.assign(**lines))

    if any(run.books.flows.any() for run in runs):
        raise InputError(
            "walkforward cannot follow a strategy that pays cash in or out. Use sweep."
        )
    leaders = [
        (int(bar), run.books if run else None)
        for bar, run in zip(choice_bars, fold_runs, strict=True)
    ]
    books = follow_leaders(market, leaders, base_run.books)
    return build_result(market, books, name, base_run.books.account.values())


def _folds_table(task: _ChoiceTask, choices: Sequence[_Choice], result: Result) -> pd.DataFrame:
    """Tabulate each fold's dates, what it chose, and how the account did until the next choice."""
    dates = task.market.index
    equity = result.bars["equity"].to_numpy()
    riskless = result.riskless
    bars_a_year = task.market.frequency.bars_a_year
    end_bars = np.r_[task.choice_bars[1:], len(dates) - 1]

    rows = []
    for start, stop, choice in zip(task.choice_bars, end_bars, choices, strict=True):
        if choice.found:
            grid = task.grids[choice.part]
            row = {"method": grid.backtest.name, **grid.point(choice.run)}
            row["window_sharpe"] = -choice.minus_sharpe
        else:
            row = {"method": "flat", "window_sharpe": np.nan}
        returns = simple_returns(equity[start : stop + 1])
        row["next_sharpe"] = sharpe(returns - riskless[start + 1 : stop + 1], bars_a_year)
        row["next_return"] = np.prod(1 + returns) - 1
        rows.append(row)

    fold_dates = {
        "window_start": dates[task.window_starts],
        "chosen_on": dates[task.choice_bars],
        "traded_until": dates[end_bars],
    }
    return pd.DataFrame(fold_dates).join(pd.DataFrame(rows))


def _reject_account_axes(grids: Sequence[Grid]) -> None:
    """Refuse a grid over an option of the account, since all the folds trade in one account."""
    for grid in grids:
        account_options = set(ACCOUNT) - set(grid.backtest.user_params)
        for name in set(grid.axes) & account_options:
            raise InputError(f"One account has one {flag(name)}, so it cannot be in this --grid.")


def run_walk_forward(search: Search) -> WalkForward:
    """Run a walk-forward: every `step` bars, switch to the run with the best recent Sharpe ratio.

    Runs are ranked on the last `lookback` bars, or with `growing` on all their bars so far. A
    second account trades the same bars with the first method's settings as given, for comparison.
    """
    _reject_account_axes(search.grids)
    settings = search.settings.search
    lookback = settings.lookback
    market = search.market
    base = search.backtests[0]

    first_bar = max(search.first_common_bar, base.first_tradable_bar(market))
    market.require_bars(
        first_bar + lookback + 2, f"{first_bar} to prepare, {lookback} to choose on, 2 to trade"
    )
    base.require(market, in_grid=True)

    choice_bars = np.arange(first_bar + lookback, len(market) - 1, settings.step)
    if settings.growing:
        window_starts = np.full_like(choice_bars, first_bar)
    else:
        window_starts = choice_bars - lookback
    task = _ChoiceTask(market, search.grids, window_starts, choice_bars)
    (choices, fold_runs), agrees = search.run_with_fallback(partial(_choose_runs, task=task))

    base_run = _run_in_full(base, search)
    walk_forward = _follow_runs(WALK_FORWARD, market, choice_bars, fold_runs, base_run)
    fixed = _follow_runs(FIXED, market, choice_bars[:1], [base_run], base_run)
    fixed = replace(fixed, params=base_run.result.params)

    notes = []
    if not agrees:
        notes = [unrepeatable_note(backtest) for backtest in search.backtests if backtest.user_code]
    return WalkForward([walk_forward, fixed], _folds_table(task, choices, walk_forward), notes)
