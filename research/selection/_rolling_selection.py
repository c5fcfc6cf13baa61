"""Choose pairs again and again, each time on the bars before."""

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

LEAST_PRICED, _LEAST_MOVING = 0.95, 0.5
# Of the pairs that a selection skips, this many for each slot are listed.
_LISTED_SKIPS = 10
TAKEN = "taken"


class Window(NamedTuple):
    """The selection at `bar` is made on the bars from `start` up to it, among the `eligible`."""

    start: int
    bar: int
    end: int
    eligible: Ints


class Pick(NamedTuple):
    window: Window
    y: int
    x: int
    rank: int
    p_value: float
    width_bps: float
    outcome: str


def _members_on(members: pd.DataFrame, symbols: Sequence[str], moment: pd.Timestamp) -> Bools:
    day = moment.tz_localize(None).normalize()
    current = members["symbol"][~(members["start"] > day) & ~(members["end"] <= day)]
    return np.asarray(pd.Index(symbols).str.upper().isin(current))


def windows_of(
    universe: Market, formation: int, step: int, members: pd.DataFrame | None, allowed: Bools
) -> list[Window]:
    assert universe.present is not None
    listed, windows = universe.present.argmax(axis=1), []
    for bar in range(formation, len(universe), step):
        start = bar - formation
        present, closes = universe.present[:, start:bar], universe.close[:, start:bar]
        eligible = (
            allowed & (listed <= start) & present[:, -1] & (present.mean(axis=1) >= LEAST_PRICED)
        )
        eligible &= (np.diff(closes) != 0).sum(axis=1) >= _LEAST_MOVING * formation
        if members is not None:
            eligible &= _members_on(members, universe.symbols, universe.index[bar - 1])
        windows.append(Window(start, bar, bar + step, np.flatnonzero(eligible)))
    return windows


@dataclass(frozen=True)
class Ranking:
    """Gives each pair of a window a number. The lower is the better, and NaN cannot be chosen."""

    logs: Floats
    windows: Sequence[Window]
    rank: str
    lags: int | None
    groups: Ints

    def formation(self, window: Window) -> Floats:
        """NaN where a price is missing."""
        return np.ascontiguousarray(self.logs[window.eligible, window.start : window.bar])

    def __call__(self, part: int, start: int, stop: int) -> Floats:
        window = self.windows[part]
        logs, groups = self.formation(window), self.groups[window.eligible]
        firsts, seconds = numbered_pairs(len(logs), start, stop)
        allowed, merits = groups[firsts] == groups[seconds], np.full(stop - start, np.nan)
        firsts, seconds = firsts[allowed], seconds[allowed]
        if self.rank == "coint":  # The larger p-value is that of the larger statistic.
            merits[allowed] = engle_granger(logs, firsts, seconds, self.lags).statistics.max(axis=0)
        elif self.rank == "distance":
            carried = pd.DataFrame(logs.T).ffill().bfill().to_numpy().T
            rebased = np.exp(carried - carried[:, :1])
            own, both = (
                np.square(rebased).sum(axis=1),
                pair_products(rebased, rebased, firsts, seconds),
            )
            merits[allowed] = own[firsts] + own[seconds] - 2 * both
        else:
            merits[allowed] = -pair_correlations(np.diff(logs), firsts, seconds)
        return merits


class _Shortlist:
    """A window's pairs, best first. Only those that are reached are looked at closely."""

    def __init__(self, ranking: Ranking, window: Window, merits: Floats, threshold: float) -> None:
        self.window, self._lags, self._threshold = window, ranking.lags, threshold
        self._logs, self._merits = ranking.formation(window), merits

    @cached_property
    def _order(self) -> tuple[Ints, Ints]:
        order = np.argsort(self._merits, kind="stable")[: np.isfinite(self._merits).sum()]
        firsts, seconds = numbered_pairs(len(self._logs), 0, len(self._merits))
        return firsts[order], seconds[order]

    def _examined(self, rank: int, first: int, second: int) -> Pick:
        logs, symbols = self._logs[[first, second]], self.window.eligible[[first, second]].tolist()
        statistics = engle_granger(logs, np.array([0]), np.array([1]), self._lags).statistics
        order = slice(None, None, -1 if statistics[1, 0] < statistics[0, 0] else 1)
        try:
            width = spread_width_bps(logs[order, ~np.isnan(logs).any(axis=0)], self._threshold)
        except InputError:
            width = math.nan
        y, x = symbols[order]
        return Pick(self.window, y, x, rank, float(largest_p_value(statistics)[0]), width, TAKEN)

    def picks(
        self, terms: AccountSettings, settings: Settings, names: Sequence[str]
    ) -> Iterator[Pick]:
        used, slots, skipped = Counter[int](), settings.search.top, 0
        for rank, pair in enumerate(zip(*self._order, strict=True), 1):
            legs = self.window.eligible[list(pair)].tolist()
            full = [names[leg] for leg in legs if used[leg] >= settings.portfolio.per_symbol]
            is_listed = skipped < _LISTED_SKIPS * slots
            if full and not is_listed:
                continue
            pick = self._examined(rank, *pair)
            if math.isnan(pick.width_bps):
                pick = pick._replace(outcome="skipped: no spread to trade")
            elif is_too_narrow(pick.width_bps, terms):
                pick = pick._replace(outcome="skipped: too narrow for the costs")
            elif full:
                pick = pick._replace(outcome=f"skipped: {full[0]} is in enough pairs")
            skipped += pick.outcome != TAKEN
            used.update(legs if pick.outcome == TAKEN else ())
            if is_listed or pick.outcome == TAKEN:
                yield pick
            if used.total() == 2 * slots:
                return


def select(
    ranking: Ranking,
    names: Sequence[str],
    terms: Sequence[AccountSettings],
    settings: Settings,
    job: Job,
) -> list[list[Pick]]:
    """For each of the `terms`, whose costs decide which spreads are too narrow."""
    sizes = [math.comb(len(window.eligible), 2) for window in ranking.windows]
    chosen = settings.rule.threshold
    threshold = chosen if isinstance(chosen, float) else Z_THRESHOLD
    blocks: dict[int, dict[int, Floats]] = {}
    picks: list[list[Pick]] = [[] for _ in terms]
    for (part, start, _), merits in job.run("Ranking pairs", ranking, sizes):
        own = blocks.setdefault(part, {})
        own[start] = merits
        if sum(map(len, own.values())) == sizes[part]:
            joined = np.concatenate([own[at] for at in sorted(blocks.pop(part))])
            shortlist = _Shortlist(ranking, ranking.windows[part], joined, threshold)
            for found, each in zip(picks, terms, strict=True):
                found += shortlist.picks(each, settings, names)
    return [sorted(found, key=lambda pick: (pick.window.bar, pick.rank)) for found in picks]


def group_numbers(symbols: Sequence[str], groups: Mapping[str, str] | None) -> Ints:
    """-1 for a symbol that has no group."""
    labels = [""] * len(symbols) if groups is None else [groups.get(s.upper()) for s in symbols]
    return np.asarray(pd.factorize(np.array(labels, object))[0])
