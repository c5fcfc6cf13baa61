"""Select a portfolio's pairs again and again, each time from the bars before.

Each selection ranks every pair of its eligible symbols, and goes down that ranking until the slots
are full. It skips a pair that is too narrow for the costs, or whose symbol is in enough pairs.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.analytics import (
    engle_granger,
    is_too_narrow,
    largest_p_value,
    numbered_pairs,
    pair_correlations,
    pair_products,
    spread_width_bps,
)
from kalmanbt.feeds import Market
from kalmanbt.jobs import Job
from kalmanbt.numerics import Bools, Floats, Ints
from kalmanbt.settings import Z_THRESHOLD, AccountSettings, Settings

# To be eligible, a symbol needs a price on this share of the formation bars,
MIN_PRICED_SHARE = 0.95
# and its close must change on this share of them.
_MIN_MOVING_SHARE = 0.5
# Of the pairs that a selection skips, this many for each slot are listed.
_LISTED_SKIPS_PER_SLOT = 10
# The outcome of a pair that is selected.
TAKEN = "taken"


class Window(NamedTuple):
    """The bars of one selection, and the indexes of the symbols that are `eligible` for it.

    Pairs are ranked on the bars from `start` up to `bar`, and traded from `bar` up to `end`.
    """

    start: int
    bar: int
    end: int
    eligible: Ints


class Pick(NamedTuple):
    """A pair that a selection looked at, with its `outcome`: TAKEN, or why it was skipped.

    `y` and `x` index the symbols, and `y` is hedged with `x`. `rank` counts from 1. `p_value` is
    Engle-Granger's, and `width_bps` is how far the spread is from its mean on entry.
    """

    window: Window
    y: int
    x: int
    rank: int
    p_value: float
    width_bps: float
    outcome: str


def _is_member(members: pd.DataFrame, symbols: Sequence[str], moment: pd.Timestamp) -> Bools:
    """Mark the symbols that the --members table has in the index on the day of `moment`."""
    day = moment.tz_localize(None).normalize()
    # A missing date compares as False, so it sets no limit.
    joins_later = members["start"] > day
    has_left = members["end"] <= day
    current = members["symbol"][~joins_later & ~has_left]
    return np.asarray(pd.Index(symbols).str.upper().isin(current))


def selection_windows(
    universe: Market, formation: int, step: int, members: pd.DataFrame | None, allowed: Bools
) -> list[Window]:
    """List the selections, one every `step` bars, each on the `formation` bars before it.

    A symbol is eligible if it is `allowed`, had listed by the first of those bars, has a price on
    the last and on nearly all, and moves on half. With `members`, it must be in the index too.
    """
    assert universe.present is not None
    first_priced_bar = universe.present.argmax(axis=1)
    windows = []
    for bar in range(formation, len(universe), step):
        start = bar - formation
        present = universe.present[:, start:bar]
        closes = universe.close[:, start:bar]

        eligible = allowed & (first_priced_bar <= start) & present[:, -1]
        eligible &= present.mean(axis=1) >= MIN_PRICED_SHARE
        eligible &= (np.diff(closes) != 0).sum(axis=1) >= _MIN_MOVING_SHARE * formation
        if members is not None:
            eligible &= _is_member(members, universe.symbols, universe.index[bar - 1])
        windows.append(Window(start, bar, bar + step, np.flatnonzero(eligible)))
    return windows


def _squared_distances(logs: Floats, firsts: Ints, seconds: Ints) -> Floats:
    """Return each pair's sum of squared gaps between its two prices, both rebased to start at 1."""
    filled = pd.DataFrame(logs.T).ffill().bfill().to_numpy().T
    rebased = np.exp(filled - filled[:, :1])
    squares = np.square(rebased).sum(axis=1)
    products = pair_products(rebased, rebased, firsts, seconds)
    return np.asarray(squares[firsts] + squares[seconds] - 2 * products)


@dataclass(frozen=True)
class PairRanking:
    """A job's task that scores the pairs of each window. Lower is better, and NaN cannot be chosen.

    The `criterion` is that of --rank: the Engle-Granger statistic, the distance between prices, or
    minus the correlation of returns. `log_closes` is (symbol, bar), with NaN for a missing price.
    Only symbols with the same number in `groups` are paired.
    """

    log_closes: Floats
    windows: Sequence[Window]
    criterion: str
    lags: int | None
    groups: Ints

    def formation_logs(self, window: Window) -> Floats:
        """Return the log closes that a window is ranked on, as (eligible symbol, bar)."""
        return np.ascontiguousarray(self.log_closes[window.eligible, window.start : window.bar])

    def __call__(self, part: int, start: int, stop: int) -> Floats:
        """Score the pairs numbered from `start` up to `stop`, in window number `part`."""
        window = self.windows[part]
        logs = self.formation_logs(window)
        groups = self.groups[window.eligible]
        firsts, seconds = numbered_pairs(len(logs), start, stop)
        same_group = groups[firsts] == groups[seconds]
        firsts = firsts[same_group]
        seconds = seconds[same_group]

        scores = np.full(stop - start, np.nan)
        if self.criterion == "coint":
            # Of the tests both ways round, the larger statistic has the larger p-value.
            statistics = engle_granger(logs, firsts, seconds, self.lags).statistics
            scores[same_group] = statistics.max(axis=0)
        elif self.criterion == "distance":
            scores[same_group] = _squared_distances(logs, firsts, seconds)
        else:
            scores[same_group] = -pair_correlations(np.diff(logs), firsts, seconds)
        return scores


class _RankedPairs:
    """One window's pairs in order of their scores, from which the portfolio's slots are filled.

    Only the pairs that are reached are looked at closely. `threshold` is the z-score of an entry.
    """

    def __init__(
        self, ranking: PairRanking, window: Window, scores: Floats, threshold: float
    ) -> None:
        self._window = window
        self._lags = ranking.lags
        self._logs = ranking.formation_logs(window)
        self._scores = scores
        self._threshold = threshold

    @cached_property
    def _best_first(self) -> tuple[Ints, Ints]:
        """The first and second legs of the scored pairs, best first, among the eligible symbols."""
        scored_count = np.isfinite(self._scores).sum()
        order = np.argsort(self._scores, kind="stable")[:scored_count]
        firsts, seconds = numbered_pairs(len(self._logs), 0, len(self._scores))
        return firsts[order], seconds[order]

    def _examine(self, rank: int, first: int, second: int) -> Pick:
        """Test a pair for cointegration, and measure its spread the way round that tests best."""
        logs = self._logs[[first, second]]
        y, x = self._window.eligible[[first, second]].tolist()
        statistics = engle_granger(logs, np.array([0]), np.array([1]), self._lags).statistics
        if statistics[1, 0] < statistics[0, 0]:
            y, x = x, y
            logs = logs[::-1]

        both_priced = ~np.isnan(logs).any(axis=0)
        try:
            width_bps = spread_width_bps(logs[:, both_priced], self._threshold)
        except InputError:
            width_bps = math.nan
        p_value = float(largest_p_value(statistics)[0])
        return Pick(self._window, y, x, rank, p_value, width_bps, TAKEN)

    def picks(
        self, account: AccountSettings, settings: Settings, symbols: Sequence[str]
    ) -> Iterator[Pick]:
        """Go down the ranking, and yield a `Pick` for each pair until the slots are full.

        A pair is skipped if its spread is too narrow for this account's costs, or one of its
        symbols is in enough pairs. Only the first few skipped pairs are yielded.
        """
        slots = settings.search.top
        per_symbol = settings.portfolio.per_symbol
        pairs_by_leg = Counter[int]()
        skipped = 0

        for rank, pair in enumerate(zip(*self._best_first, strict=True), 1):
            legs = self._window.eligible[list(pair)].tolist()
            used_up = [symbols[leg] for leg in legs if pairs_by_leg[leg] >= per_symbol]
            lists_skips = skipped < _LISTED_SKIPS_PER_SLOT * slots
            if used_up and not lists_skips:
                continue

            pick = self._examine(rank, *pair)
            if math.isnan(pick.width_bps):
                pick = pick._replace(outcome="skipped: no spread to trade")
            elif is_too_narrow(pick.width_bps, account):
                pick = pick._replace(outcome="skipped: too narrow for the costs")
            elif used_up:
                pick = pick._replace(outcome=f"skipped: {used_up[0]} is in enough pairs")

            if pick.outcome == TAKEN:
                pairs_by_leg.update(legs)
                yield pick
            else:
                skipped += 1
                if lists_skips:
                    yield pick
            if pairs_by_leg.total() == 2 * slots:
                return


def select_pairs(
    ranking: PairRanking,
    symbols: Sequence[str],
    accounts: Sequence[AccountSettings],
    settings: Settings,
    job: Job,
) -> list[list[Pick]]:
    """Rank the pairs of every window, and return a list of picks for each of the `accounts`.

    An account's costs decide which spreads are too narrow. Each list is in order of date and rank.
    """
    pair_counts = [math.comb(len(window.eligible), 2) for window in ranking.windows]
    given_threshold = settings.rule.threshold
    threshold = given_threshold if isinstance(given_threshold, float) else Z_THRESHOLD

    # Blocks finish in any order. A window's are kept only until all of them are in.
    blocks_by_window: dict[int, dict[int, Floats]] = {}
    picks_by_account: list[list[Pick]] = [[] for _ in accounts]
    for (part, start, _), block_scores in job.run("Ranking pairs", ranking, pair_counts):
        blocks = blocks_by_window.setdefault(part, {})
        blocks[start] = block_scores
        if sum(map(len, blocks.values())) != pair_counts[part]:
            continue

        del blocks_by_window[part]
        scores = np.concatenate([blocks[first_pair] for first_pair in sorted(blocks)])
        ranked = _RankedPairs(ranking, ranking.windows[part], scores, threshold)
        for picks, account in zip(picks_by_account, accounts, strict=True):
            picks.extend(ranked.picks(account, settings, symbols))

    return [
        sorted(picks, key=lambda pick: (pick.window.bar, pick.rank)) for picks in picks_by_account
    ]


def group_numbers(symbols: Sequence[str], groups: Mapping[str, str] | None) -> Ints:
    """Number each symbol's group, with -1 for none. Without `groups`, all are in the same one."""
    if groups is None:
        labels: list[str | None] = [""] * len(symbols)
    else:
        labels = [groups.get(symbol.upper()) for symbol in symbols]
    numbers, _ = pd.factorize(np.array(labels, object))
    return np.asarray(numbers)
