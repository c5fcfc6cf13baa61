"""Choose on the past, trade the next stretch, and join the stretches."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.analytics import annualised, sharpe, simple_returns
from kalmanbt.engines import Result
from kalmanbt.engines.books import Books, result_of
from kalmanbt.engines.compiled import follow
from kalmanbt.feeds import Market, quiet
from kalmanbt.filters import MOST_LEGS
from kalmanbt.numerics import Floats, Ints
from kalmanbt.reports import FIXED, WALK_FORWARD
from kalmanbt.research.backtests import Backtest, ScriptedBacktest, engines_agree, unrepeatable_note
from kalmanbt.research.search._grid import Grid
from kalmanbt.research.search._search import Search
from kalmanbt.rules import ratio_names
from kalmanbt.settings import ACCOUNT, flag
from kalmanbt.strategies import Script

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


@dataclass(frozen=True)
class _ChoiceTask:
    """Gives each window's best Sharpe in a block, and the run that has it.

    A candidate runs once over all bars, and a window scores the returns that fall inside it.
    """

    market: Market
    grids: Sequence[Grid]
    opens: Ints
    joins: Ints

    @property
    def marks(self) -> Ints:
        return np.union1d(self.opens, self.joins)

    def __call__(self, part: int, start: int, stop: int) -> Floats:
        marks = self.marks
        marked = self.grids[part].evaluate(self.market, start, stop, marks).marked
        before, after = (marked[np.searchsorted(marks, bars)] for bars in (self.opens, self.joins))
        sums, bars = after - before, (self.joins - self.opens)[:, np.newaxis]
        ratio = annualised(sums[:, 0], sums[:, 1], bars, self.market.frequency.bars_a_year)[0]
        traded = sums[:, 1] > 0
        merit = np.where(traded & (after[:, 2] > 0) & np.isfinite(ratio), ratio, -np.inf)
        return np.array([merit.max(axis=1), start + merit.argmax(axis=1)])


class _Choice(NamedTuple):
    """The least is the best: ties go to the earliest run, whichever block finishes first."""

    minus_sharpe: float = np.inf
    part: int = 0
    run: int = 0

    @property
    def found(self) -> bool:
        return self.minus_sharpe < np.inf


class _Chosen(NamedTuple):
    backtest: Backtest
    books: Books
    result: Result


def _followed(backtest: Backtest, search: Search) -> _Chosen:
    books = backtest.books(search.market, search.progress or quiet)
    return _Chosen(backtest, books, backtest.result(search.market, books))


@dataclass(frozen=True)
class Walk:
    """`accounts` are the walk-forward one, and one that keeps the settings as given."""

    accounts: list[Result]
    folds: pd.DataFrame
    notes: list[str]


def _choose(
    search: Search, task: _ChoiceTask
) -> tuple[tuple[list[_Choice], list[_Chosen | None]], bool]:
    choices = [_Choice()] * len(task.joins)
    for (part, _, _), best in search.blocks(task, task.marks, task.opens, task.joins):
        offers = (_Choice(-ratio, part, int(run)) for ratio, run in best.T.tolist())
        choices = [min(pair) for pair in zip(choices, offers, strict=True)]
    distinct = dict.fromkeys((choice.part, choice.run) for choice in choices if choice.found)
    runs = {(p, run): _followed(task.grids[p].backtest_at(run), search) for p, run in distinct}
    own = (run for run in runs.values() if run.backtest.user_code and run.backtest.compiles)
    agrees = all(engines_agree(backtest, task.market, result) for backtest, _, result in own)
    return (choices, [runs[c.part, c.run] if c.found else None for c in choices]), agrees


def _script(market: Market, joins: Ints, chosen: Sequence[_Chosen | None]) -> Script:
    """Takes over each chosen run's signal at its join, and trades there if the weights differ."""
    signal, weights = np.zeros(len(market)), np.zeros(market.close.shape)
    resize: set[int] = set()
    for start, stop, run in zip(joins, [*joins[1:], len(market)], chosen, strict=True):
        if run is None:
            continue
        assert run.backtest.sleeve is not None
        signal[start:stop] = run.result.bars["signal"].to_numpy()[start:stop]
        own = run.result.weights.to_numpy().T
        resize |= {start} if (own[:, start] != weights[:, start]).any() else set()
        resize |= set(range(start, stop)) if run.backtest.sleeve.rule.rehedges else set()
        weights[:, start:] = own[:, start:]
    return Script(signal, weights, int(joins[0]), resize)


def _lines_in_force(
    market: Market, joins: Ints, chosen: Sequence[_Chosen | None]
) -> dict[str, Floats]:
    """What the run that was followed saw on each bar, and its threshold."""
    lines: dict[str, Floats] = defaultdict(lambda: np.full(len(market), np.nan))
    for start, stop, run in zip(joins, [*joins[1:], len(market)], chosen, strict=True):
        if run is not None:
            for name in run.result.bars.columns.intersection(_FOLLOWED_LINES):
                lines[name][start:stop] = run.result.bars[name].to_numpy()[start:stop]
            if isinstance(level := (run.result.params | run.result.fitted).get("threshold"), float):
                lines["threshold"][start:stop] = level
    return lines


def _joined(
    name: str, market: Market, joins: Ints, chosen: Sequence[_Chosen | None], given: _Chosen
) -> Result:
    """One account. It follows sleeves by their signals, and a `bt.Strategy` by its holdings."""
    runs = [given, *filter(None, chosen)]
    if all(run.backtest.sleeve for run in runs):
        script, engine = _script(market, joins, chosen), given.backtest.engine
        result = ScriptedBacktest(given.backtest.account, name, script, engine=engine).run(market)
        return replace(result, bars=result.bars.assign(**_lines_in_force(market, joins, chosen)))
    if any(run.books.flows.any() for run in runs):
        raise InputError(
            "walkforward cannot follow a strategy that pays cash in or out. Use sweep."
        )
    leaders = [
        (int(bar), run.books if run else None) for bar, run in zip(joins, chosen, strict=True)
    ]
    return result_of(
        market, follow(market, leaders, given.books), name, given.books.account.values()
    )


def _folds(task: _ChoiceTask, choices: Sequence[_Choice], account: Result) -> pd.DataFrame:
    dates, equity, rows = task.market.index, account.bars["equity"].to_numpy(), []
    riskless, a_year = account.riskless, task.market.frequency.bars_a_year
    ends = np.r_[task.joins[1:], len(dates) - 1]
    for start, stop, choice in zip(task.joins, ends, choices, strict=True):
        grid, returns = task.grids[choice.part], simple_returns(equity[start : stop + 1])
        chosen = {"method": grid.backtest.name, **grid.point(choice.run)}
        outcome = {
            "window_sharpe": -choice.minus_sharpe if choice.found else np.nan,
            "next_sharpe": sharpe(returns - riskless[start + 1 : stop + 1], a_year),
            "next_return": np.prod(1 + returns) - 1,
        }
        rows.append((chosen if choice.found else {"method": "flat"}) | outcome)
    when = {"window_start": task.opens, "chosen_on": task.joins, "traded_until": ends}
    return pd.DataFrame({name: dates[bars] for name, bars in when.items()}).join(pd.DataFrame(rows))


def _require_choosable(grids: Sequence[Grid]) -> None:
    for grid in grids:
        for name in set(grid.axes) & set(ACCOUNT) - set(grid.backtest.user_params):
            raise InputError(f"One account has one {flag(name)}, so it cannot be in this --grid.")


def walk(search: Search) -> Walk:
    settings = search.settings.search
    _require_choosable(search.grids)
    market, given, lookback = search.market, search.backtests[0], settings.lookback
    first = max(search.first_common_bar, given.first_traded(market))
    market.require_bars(
        first + lookback + 2, f"{first} to prepare, {lookback} to choose on, 2 to trade"
    )
    given.require(market, in_grid=True)
    joins = np.arange(first + lookback, len(market) - 1, settings.step)
    opens = np.full_like(joins, first) if settings.growing else joins - lookback
    task = _ChoiceTask(market, search.grids, opens, joins)
    (choices, chosen), agrees = search.agreed(lambda attempt: _choose(attempt, task))
    as_given = _followed(given, search)
    walked = _joined(WALK_FORWARD, market, joins, chosen, as_given)
    fixed = replace(
        _joined(FIXED, market, joins[:1], [as_given], as_given), params=as_given.result.params
    )
    doubts = [unrepeatable_note(r) for r in search.backtests if r.user_code and not agrees]
    return Walk([walked, fixed], _folds(task, choices, walked), doubts)
