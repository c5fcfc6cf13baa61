"""Sleeves on the compiled engine, for their measures alone or for whole books."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kalmanbt.account import Sizing, riskless_returns, sizing_of, stake_of, starting_bar
from kalmanbt.engines._runs import Runs
from kalmanbt.engines._scorer import NO_WHOLE_SHARE, gap_note, sleeve_lines
from kalmanbt.engines._sleeve import Sleeve
from kalmanbt.engines.books import Books, Recording, SleeveOrders
from kalmanbt.engines.compiled._bookkeeping import books_of
from kalmanbt.engines.compiled._netting import NettedRun, run_netted
from kalmanbt.engines.compiled._stretches import (
    ScoredSleeve,
    score_sleeves,
    scripted_stretch,
    stretches_of,
)
from kalmanbt.feeds import Market
from kalmanbt.filters import named_lines
from kalmanbt.numerics import Floats, Ints, PerLeg
from kalmanbt.settings import AccountSettings


class Decision(NamedTuple):
    """A sleeve's position, as it was sized on a `bar`.

    `stake` is its value as a share of the account's equity. `shares` are what this account took.
    """

    bar: int
    legs: tuple[int, ...]
    stake: float
    weights: PerLeg
    shares: PerLeg


class Course(NamedTuple):
    """The `equity` until the end or ruin, and the decisions that still hold a position.

    `turns` has a row for every decision: its bar, its first leg and the sign of its signal.
    """

    equity: Floats
    standing: list[Decision]
    turns: Ints
    notes: list[str]


def _signal_on(bars: Ints, decisions: Floats) -> Floats:
    return np.asarray(np.r_[0.0, decisions[:, 2]][np.searchsorted(decisions[:, 0], bars, "right")])


def _signals(run: NettedRun) -> Floats:
    """Of an account with one sleeve, on each bar until any ruin."""
    lengths = np.diff(np.r_[0, run.decisions[:, 0].astype(int), run.last_bar + 1])
    signals = np.repeat(np.r_[0.0, run.decisions[:, 2]], lengths)
    signals[-1] = signals[-1] if run.equity[run.last_bar] > 0 else 0.0
    return signals


def _lacks_a_share(decisions: Floats) -> bool:
    return bool(((np.abs(decisions[:, 2]) == 1) & (decisions[:, 3] == 0)).any())


def _whole_recording(scored: ScoredSleeve, seen: Floats, first_bar: int) -> Recording:
    """Of a sleeve that has the account to itself, with all the lines of its filter."""
    method, rule, closes = scored.sleeve.method, scored.sleeve.rule, scored.closes
    lines, fitted = named_lines(method.style, scored.outputs, seen), scored.scorer.fitted
    lines |= {"zscore": scored.scores} if method.style.z_scored else {}
    fitted = fitted.with_threshold(scored.scorer.threshold) if rule.fits_threshold else fitted
    return Recording.of_lines(method.style, lines, closes, first_bar, fitted)


def _sleeve_orders(scored: ScoredSleeve, decisions: Floats, last_bar: int) -> SleeveOrders:
    shares = decisions[:, 3 : 3 + len(scored.legs)]
    is_new = np.diff(shares, axis=0, prepend=0.0).any(axis=1)
    when, wanted = decisions[is_new, 0].astype(int).tolist(), shares[is_new].tolist()
    bars = np.arange(scored.bars[scored.training], min(scored.end, last_bar) + 1)
    places = np.searchsorted(scored.bars, bars, "right") - 1
    seen = np.where(scored.bars[places] == bars, [line[places] for line in scored.shown], np.nan)
    signal = _signal_on(bars, decisions)
    rows = np.array([bars, signal, np.full(len(bars), scored.scorer.threshold), *seen])
    return SleeveOrders(
        tuple(scored.legs),
        list(zip(when, map(tuple, wanted), strict=True)),
        float(signal[-1:].sum()),
        tuple(scored.weights[:, -1].tolist()),
        sleeve_lines(scored.sleeve, len(scored.legs), rows.T),
    )


class CompiledSleeves:
    """Sleeves scored on a market once, to be run on any terms that start on the bar `start`."""

    def __init__(self, sleeves: Sequence[Sleeve], slots: int, market: Market, start: int) -> None:
        self._market, self._slots = market, slots
        self._scored, self._notes = score_sleeves(sleeves, market)
        self._stretches = stretches_of(self._scored, start)
        ready = (max(int(s.bars[s.training]), start) for s in self._scored if start < s.end)
        self._first_bar = min(ready, default=len(market) - 1)

    def _run(self, account: AccountSettings) -> NettedRun:
        return run_netted(self._market, self._stretches, account, self._slots, self._first_bar)

    def measure(self, account: AccountSettings, marks: Ints, since: int) -> Runs:
        market, run, first = self._market, self._run(account), max(since, self._first_bar)
        riskless, rest = riskless_returns(account, market, self._first_bar), run[-2:]
        return Runs.of_curve(run.equity, riskless, market, marks, first, *rest, np.nan)

    def _by_sleeve(self, run: NettedRun) -> tuple[list[Floats], list[str]]:
        """Each sleeve's rows of the decisions, and notes."""
        notes, own = list(self._notes), [run.decisions] * len(self._scored)
        if self._stretches is not None:
            owners = self._stretches.sleeves[run.decisions[:, 1].astype(int)]
            own = [run.decisions[owners == number] for number in range(len(own))]
            for scored, decisions in zip(self._scored, own, strict=True):
                notes += self._remarks(scored, decisions)
        return own, list(dict.fromkeys(notes))

    def _decision(self, scored: ScoredSleeve, row: Floats, sizing: Sizing) -> Decision:
        place = int(np.searchsorted(scored.bars, bar := int(row[0])))
        weights, seen = tuple(scored.weights[:, place].tolist()), scored.closes[:, : place + 1]
        stake = stake_of(sizing, float(row[2]), 1 / self._slots, weights, lambda: seen)
        shares = tuple(row[3 : 3 + len(weights)].tolist())
        return Decision(bar, tuple(scored.legs), stake, weights, shares)

    def course(self, account: AccountSettings) -> Course:
        """For another account that follows this one."""
        run, sizing = self._run(account), sizing_of(account, self._market)
        own, notes = self._by_sleeve(run)
        pairs = [pair for pair in zip(self._scored, own, strict=True) if len(pair[1])]
        standing = [self._decision(each, rows[-1], sizing) for each, rows in pairs if rows[-1, 2]]
        turns = [
            np.c_[rows[:, 0], np.full(len(rows), each.legs[0]), np.sign(rows[:, 2])]
            for each, rows in pairs
        ]
        every = np.concatenate([np.empty((0, 3)), *turns]).astype(np.int64)
        return Course(run.equity[: run.last_bar + 1], standing, every, notes)

    def _remarks(self, scored: ScoredSleeve, decisions: Floats) -> Iterator[str]:
        assert self._stretches is not None
        bars, stretches, _, firsts = decisions[:, :4].T
        if _lacks_a_share(decisions):
            yield NO_WHOLE_SHARE
        is_gap = (bars == self._stretches.ends[stretches.astype(int)]) & (bars < scored.end)
        for bar in bars[1:][is_gap[1:] & (firsts[:-1] != 0)]:
            yield gap_note(scored.sleeve, self._market.clock[int(bar)])

    def books(self, account: AccountSettings) -> Books:
        market, run, first_bar = self._market, self._run(account), self._first_bar
        last, (own, notes) = run.last_bar, self._by_sleeve(run)
        books = books_of(market, account, run, first_bar)
        if market.present is None:
            [scored] = self._scored
            seen = market.seen(scored.sleeve.method.style.on_logs)
            recording = _whole_recording(scored, seen, first_bar)
        else:
            sleeves = [_sleeve_orders(*pair, last) for pair in zip(self._scored, own, strict=True)]
            recording = Recording(first_bar, np.zeros((0, 0)), sleeves=sleeves, slots=self._slots)
        return replace(books, notes=notes, signal=_signals(run), recording=recording)


def scripted_books(
    market: Market,
    account: AccountSettings,
    signals: Floats,
    weights: Floats,
    resize_at: Collection[int],
    first_bar: int,
) -> Books:
    """Of signals and (leg, bar) weights that were worked out beforehand."""
    first_bar, rehedges = max(first_bar, starting_bar(account, market)), np.zeros(len(market), bool)
    rehedges[list(resize_at)] = True
    stretch = scripted_stretch(market.close, signals, weights, rehedges, first_bar)
    run = run_netted(market, stretch, account, 1, first_bar)
    notes = [NO_WHOLE_SHARE] if _lacks_a_share(run.decisions) else []
    books, recording = books_of(market, account, run, first_bar), Recording(first_bar, weights)
    return replace(books, notes=notes, signal=_signals(run), recording=recording)
