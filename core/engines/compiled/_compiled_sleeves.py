"""Run sleeves on the compiled engine, for their measures alone or for whole books.

Throughout, `decisions` are rows of `NettedRun.decisions`.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kalmanbt.account import Sizing, account_sizing, position_stake, riskless_returns, starting_bar
from kalmanbt.engines._runs import Runs
from kalmanbt.engines._scorer import NO_WHOLE_SHARE, gap_note, sleeve_lines
from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.engines.books import Books, Recording, SleeveOrders
from kalmanbt.engines.compiled._bookkeeping import books_of
from kalmanbt.engines.compiled._netting import (
    DECISION_BAR,
    DECISION_SHARES,
    DECISION_SIGNAL,
    DECISION_STRETCH,
    NettedRun,
    run_netted,
)
from kalmanbt.engines.compiled._stretches import (
    ScoredSleeve,
    score_sleeves,
    scripted_stretch,
    stretches_of,
)
from kalmanbt.feeds import Market
from kalmanbt.filters import outputs_to_lines
from kalmanbt.numerics import Floats, Ints, PerLeg
from kalmanbt.settings import AccountSettings


class Decision(NamedTuple):
    """A sleeve's position in its `legs`, as it was sized on a `bar`.

    `stake` is its signed value as a share of the account's equity, and `weights` split that among
    the legs. `shares` are what the backtest's own account took.
    """

    bar: int
    legs: tuple[int, ...]
    stake: float
    weights: PerLeg
    shares: PerLeg


class DecisionHistory(NamedTuple):
    """What a backtest decided, for another account that follows it, such as a journal's.

    Attributes:
        equity: The backtest's equity on each bar, until the end or ruin.
        open_positions: The decisions that still hold a position at the end.
        directions: A row for every decision: its bar, its first leg and the sign of its signal.
        notes: Warnings from the run.
    """

    equity: Floats
    open_positions: list[Decision]
    directions: Ints
    notes: list[str]


def _signals_on(bars: Ints, decisions: Floats) -> Floats:
    """Return a sleeve's signal on each of these bars: that of its latest decision, or else 0."""
    signals = np.r_[0.0, decisions[:, DECISION_SIGNAL]]
    return np.asarray(signals[np.searchsorted(decisions[:, DECISION_BAR], bars, "right")])


def _lone_sleeve_signals(run: NettedRun) -> Floats:
    """Return the signal on each bar of a run with one sleeve. It ends with a 0 at any ruin."""
    decisions = run.decisions
    durations = np.diff(np.r_[0, decisions[:, DECISION_BAR].astype(int), run.last_bar + 1])
    signals = np.repeat(np.r_[0.0, decisions[:, DECISION_SIGNAL]], durations)
    signals[-1] = signals[-1] if run.equity[run.last_bar] > 0 else 0.0
    return signals


def _skipped_a_signal(decisions: Floats) -> bool:
    """Whether a signal of 1 or -1 ever took no position, for lack of cash for one whole share."""
    is_full_signal = np.abs(decisions[:, DECISION_SIGNAL]) == 1
    return bool((is_full_signal & (decisions[:, DECISION_SHARES] == 0)).any())


def _lone_sleeve_recording(scored: ScoredSleeve, prices: Floats, first_bar: int) -> Recording:
    """Make the recording of a sleeve that has the account to itself, with all its filter's lines.

    `prices` are as the filter saw them.
    """
    style = scored.sleeve.method.style
    lines = outputs_to_lines(style, scored.outputs, prices)
    if style.z_scored:
        lines["zscore"] = scored.scores

    fitted = scored.scorer.fitted
    if scored.sleeve.rule.fits_threshold:
        fitted = fitted.with_threshold(scored.scorer.threshold)
    return Recording.of_lines(style, lines, scored.closes, first_bar, fitted)


def _sleeve_orders(scored: ScoredSleeve, decisions: Floats, last_bar: int) -> SleeveOrders:
    """Make the record of one sleeve of a portfolio, from its scores and its decisions."""
    shares = decisions[:, DECISION_SHARES : DECISION_SHARES + len(scored.legs)]
    is_order = np.diff(shares, axis=0, prepend=0.0).any(axis=1)
    order_bars = decisions[is_order, DECISION_BAR].astype(int).tolist()
    order_shares = map(tuple, shares[is_order].tolist())

    # Its lines cover every market bar of its term, and are NaN where some leg has no price.
    bars = np.arange(scored.bars[scored.training_bars], min(scored.end, last_bar) + 1)
    columns = np.searchsorted(scored.bars, bars, "right") - 1
    lines = np.where(scored.bars[columns] == bars, [line[columns] for line in scored.lines], np.nan)
    signals = _signals_on(bars, decisions)
    history = np.array([bars, signals, np.full(len(bars), scored.scorer.threshold), *lines])
    return SleeveOrders(
        legs=tuple(scored.legs),
        orders=list(zip(order_bars, order_shares, strict=True)),
        signal=float(signals[-1:].sum()),  # The last signal, or 0 if there are no bars.
        weights=tuple(scored.weights[:, -1].tolist()),
        lines=sleeve_lines(scored.sleeve, len(scored.legs), history.T),
    )


class CompiledSleeves:
    """Sleeves that are scored on a market once, and can then be backtested in many accounts.

    Each sleeve is sized on one of `slots` equal parts of the equity. Every account must begin
    trading on the bar `start`, but they may differ in their costs and fills.
    """

    def __init__(self, sleeves: Sequence[Sleeve], slots: int, market: Market, start: int) -> None:
        self._market = market
        self._slots = slots
        self._scored, self._notes = score_sleeves(sleeves, market)
        self._stretches = stretches_of(self._scored, start)

        first_bars = (
            max(int(scored.bars[scored.training_bars]), start)
            for scored in self._scored
            if start < scored.end
        )
        self._first_bar = min(first_bars, default=len(market) - 1)

    def _run(self, account: AccountSettings) -> NettedRun:
        return run_netted(self._market, self._stretches, account, self._slots, self._first_bar)

    def measure(self, account: AccountSettings, marks: Ints, since: int) -> Runs:
        """Backtest the sleeves in an account, and return only its measures from the bar `since`."""
        run = self._run(account)
        riskless = riskless_returns(account, self._market, self._first_bar)
        first = max(since, self._first_bar)
        trading_metrics = run.trades, run.costs_paid, np.nan  # There is no spread return.
        return Runs.of_curve(run.equity, riskless, self._market, marks, first, *trading_metrics)

    def _decisions_by_sleeve(self, run: NettedRun) -> tuple[list[Floats], list[str]]:
        """Return each sleeve's rows of a run's decisions, and the warnings about all sleeves."""
        notes = list(self._notes)
        by_sleeve = [run.decisions] * len(self._scored)  # With no stretches, there are no rows.
        if self._stretches is not None:
            owners = self._stretches.sleeves[run.decisions[:, DECISION_STRETCH].astype(int)]
            by_sleeve = [run.decisions[owners == number] for number in range(len(self._scored))]
            for scored, decisions in zip(self._scored, by_sleeve, strict=True):
                notes += self._sleeve_notes(scored, decisions)
        return by_sleeve, list(dict.fromkeys(notes))

    def _sleeve_notes(self, scored: ScoredSleeve, decisions: Floats) -> Iterator[str]:
        """Warn if a sleeve skipped a signal, or had a position closed by a gap in its prices."""
        assert self._stretches is not None
        if _skipped_a_signal(decisions):
            yield NO_WHOLE_SHARE

        bars = decisions[:, DECISION_BAR]
        stretches = decisions[:, DECISION_STRETCH].astype(int)
        is_gap = (bars == self._stretches.end_bars[stretches]) & (bars < scored.end)
        was_invested = decisions[:-1, DECISION_SHARES] != 0
        for bar in bars[1:][is_gap[1:] & was_invested]:
            yield gap_note(scored.sleeve, self._market.clock[int(bar)])

    def _read_decision(self, scored: ScoredSleeve, row: Floats, sizing: Sizing) -> Decision:
        """Turn one row of the decisions into a `Decision`, with its weights and its stake."""
        bar = int(row[DECISION_BAR])
        column = int(np.searchsorted(scored.bars, bar))
        weights = tuple(scored.weights[:, column].tolist())
        closes = scored.closes[:, : column + 1]

        signal = float(row[DECISION_SIGNAL])
        stake = position_stake(sizing, signal, 1 / self._slots, weights, lambda: closes)
        shares = tuple(row[DECISION_SHARES : DECISION_SHARES + len(weights)].tolist())
        return Decision(bar, tuple(scored.legs), stake, weights, shares)

    def decision_history(self, account: AccountSettings) -> DecisionHistory:
        """Backtest the sleeves in an account, and return its decisions for another to follow."""
        run = self._run(account)
        sizing = account_sizing(account, self._market)
        by_sleeve, notes = self._decisions_by_sleeve(run)

        open_positions = []
        directions = [np.empty((0, 3))]
        for scored, decisions in zip(self._scored, by_sleeve, strict=True):
            if not len(decisions):
                continue
            if decisions[-1, DECISION_SIGNAL]:
                open_positions.append(self._read_decision(scored, decisions[-1], sizing))
            first_legs = np.full(len(decisions), scored.legs[0])
            signs = np.sign(decisions[:, DECISION_SIGNAL])
            directions.append(np.c_[decisions[:, DECISION_BAR], first_legs, signs])

        equity = run.equity[: run.last_bar + 1]
        return DecisionHistory(
            equity, open_positions, np.concatenate(directions).astype(np.int64), notes
        )

    def books(self, account: AccountSettings) -> Books:
        """Backtest the sleeves in an account, and return its whole books."""
        market = self._market
        first_bar = self._first_bar
        run = self._run(account)
        by_sleeve, notes = self._decisions_by_sleeve(run)
        books = books_of(market, account, run, first_bar)

        if market.present is None:  # Only a portfolio's symbols keep their own calendars.
            [scored] = self._scored
            prices = market.prices_for_filter(scored.sleeve.method.style.on_logs)
            recording = _lone_sleeve_recording(scored, prices, first_bar)
        else:
            sleeves = [
                _sleeve_orders(scored, decisions, run.last_bar)
                for scored, decisions in zip(self._scored, by_sleeve, strict=True)
            ]
            recording = Recording(first_bar, np.zeros((0, 0)), sleeves=sleeves, slots=self._slots)
        return replace(books, notes=notes, signal=_lone_sleeve_signals(run), recording=recording)


def scripted_books(
    market: Market,
    account: AccountSettings,
    signals: Floats,
    weights: Floats,
    resize_at: Collection[int],
    first_bar: int,
) -> Books:
    """Backtest signals and (leg, bar) weights that are already known, and return the books.

    The position is sized afresh when the signal changes, and on the bars `resize_at`.
    """
    first_bar = max(first_bar, starting_bar(account, market))
    rehedges = np.zeros(len(market), bool)
    rehedges[list(resize_at)] = True
    stretch = scripted_stretch(market.close, signals, weights, rehedges, first_bar)
    run = run_netted(market, stretch, account, 1, first_bar)

    notes = [NO_WHOLE_SHARE] if _skipped_a_signal(run.decisions) else []
    books = books_of(market, account, run, first_bar)
    recording = Recording(first_bar, weights)
    return replace(books, notes=notes, signal=_lone_sleeve_signals(run), recording=recording)
