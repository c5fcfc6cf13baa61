"""Which symbols a portfolio trades together, and when: as named, or as selected."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kalmanbt import InputError, listing
from kalmanbt.account import starting_bar
from kalmanbt.analytics import FEWEST_BARS, tradable_terms
from kalmanbt.engines import Term
from kalmanbt.feeds import Market, PriceSeries, Progress, all_dates, mismatches, stamp, symbol_notes
from kalmanbt.feeds.files import read_groups, read_members
from kalmanbt.jobs import Job, digest
from kalmanbt.reports.pages import Holdings
from kalmanbt.research.backtests import PortfolioBacktest
from kalmanbt.research.inputs import Folder
from kalmanbt.research.selection._pair_tests import PAIRS_A_BLOCK
from kalmanbt.research.selection._rolling_selection import (
    LEAST_PRICED,
    TAKEN,
    Pick,
    Ranking,
    Window,
    group_numbers,
    select,
    windows_of,
)
from kalmanbt.settings import Settings
from kalmanbt.text import counted

_RESELECTED = (
    "On tradable terms some pairs are too narrow for the cost, and the verdict uses those "
    "chosen in their place. The figures for cost or delay alone keep the pairs as run."
)
Members = Sequence[tuple[tuple[str, ...], Term]]


@dataclass(frozen=True)
class Portfolio:
    """A backtest for each method. `reselected` are the same with pairs chosen on tradable terms."""

    market: Market
    backtests: Sequence[PortfolioBacktest]
    holdings: Holdings
    notes: Sequence[str]
    reselected: Sequence[PortfolioBacktest] = ()
    benchmark: PriceSeries | None = None


def _notes(legs: Sequence[PriceSeries], members: Members) -> list[str]:
    """Of the symbols that are traded. The rest of a universe cannot spoil the result."""
    by_name, sleeves = {leg.symbol: leg for leg in legs}, dict.fromkeys(s for s, _ in members)
    traded = [by_name[symbol] for symbol in dict.fromkeys(s for sleeve in sleeves for s in sleeve)]
    within = (note for sleeve in sleeves for note in mismatches([by_name[s] for s in sleeve]))
    return [*within, *mismatches(traded, same_moment=False), *legs[0].notes, *symbol_notes(traded)]


def named_portfolio(
    legs: Sequence[PriceSeries],
    sleeves: Sequence[tuple[str, ...]],
    methods: Sequence[PortfolioBacktest],
) -> Portfolio:
    members = [(symbols, Term()) for symbols in sleeves]
    description = counted(len(members), "sleeve")
    if (last := methods[0].sleeves[-1].method.name) not in methods[0].name:
        description += f", with {last} for single symbols"
    backtests = [method.holding(members, len(members)) for method in methods]
    holdings = Holdings(description, _names(members))
    return Portfolio(all_dates(legs), backtests, holdings, _notes(legs, members))


def _names(members: Members) -> list[str]:
    return list(dict.fromkeys("/".join(symbols) for symbols, _ in members))


def _members(picks: Sequence[Pick], universe: Market) -> Members:
    clock, names = np.r_[universe.clock, np.inf], universe.symbols
    return [
        ((names[pick.y], names[pick.x]), Term(*clock.take(pick.window[:3], mode="clip")))
        for pick in picks
        if pick.outcome == TAKEN
    ]


def _table(picks: Sequence[Pick], universe: Market) -> pd.DataFrame:
    names, dates = universe.symbols, universe.index
    rows = [
        (dates[window.bar], len(window.eligible), rank, names[y], names[x], *found)
        for window, y, x, rank, *found in picks
    ]
    columns = ["date", "eligible", "rank", "y", "x", "p_value", "width_bps", "outcome"]
    return pd.DataFrame(rows, columns=columns)


def _survivorship(universe: Market, members: pd.DataFrame | None) -> tuple[str, int | None]:
    if members is None:
        return (
            "With no --members, each symbol was a candidate from its first price on. If the list "
            "was drawn up later, the result has survivorship bias."
        ), None
    first, last = (moment.tz_localize(None) for moment in universe.index[[0, -1]])
    during = set(members["symbol"][~(members["end"] <= first) & ~(members["start"] > last)])
    unpriced = during - {symbol.upper() for symbol in universe.symbols}
    if unpriced == during:
        raise InputError("--members names none of the symbols, on any of the dates, of the prices.")
    text = (
        f"{len(unpriced):,} of the {len(during):,} members in these years have no prices, so they "
        "could never be chosen. That is survivorship bias: the missing are mostly those that "
        f"failed or were taken over. They include {listing(sorted(unpriced)[:8])}."
    )
    return text if unpriced else "", len(unpriced)


def _shortages(
    windows: Sequence[Window], picks: Sequence[Pick], universe: Market, slots: int
) -> list[str]:
    present, notes = np.asarray(universe.present), []
    taken = Counter(pick.window.bar for pick in picks if pick.outcome == TAKEN)
    if short := [window for window in windows if taken[window.bar] < slots]:
        notes.append(
            f"Fewer than {slots} pairs could be chosen on {len(short)} of {len(windows)} dates, "
            f"first on {stamp(universe.index[short[0].bar])}. The other slots stayed in cash."
        )
    shares = (present[:, window.start : window.bar].mean(axis=1) for window in windows)
    if any(np.median(own[own > 0]) < LEAST_PRICED for own in shares):
        notes.append(
            "At times most symbols were not eligible, for lack of prices on dates that others "
            "have. Leave out those on another calendar, such as any that trade at weekends."
        )
    return notes


def selected_portfolio(
    legs: Sequence[PriceSeries],
    formation: int,
    methods: Sequence[PortfolioBacktest],
    settings: Settings,
    out: Folder,
    progress: Progress | None,
) -> Portfolio:
    universe, search, own = all_dates(legs), settings.search, settings.portfolio
    if len(legs) < 2 or not FEWEST_BARS <= formation < len(universe):
        raise InputError(
            f"Selection needs two symbols or more, and a --formation from {FEWEST_BARS} bars to "
            f"fewer than the prices have. There are {len(legs)}, with {len(universe):,} bars."
        )
    members = (
        None if own.members is None else read_members(own.members, settings.data, universe.symbols)
    )
    labels = (
        None if own.groups is None else read_groups(own.groups, settings.data, universe.symbols)
    )
    warning, unpriced = _survivorship(universe, members)
    groups = group_numbers(universe.symbols, labels)
    start = starting_bar(settings.account, universe)
    every = windows_of(universe, formation, search.step, members, groups >= 0)
    windows = [window for window in every if window.end > start]
    logs = np.where(np.asarray(universe.present), universe.log_close, np.nan)
    ranking = Ranking(logs, windows, own.rank, search.lags, groups)
    ranked_by = digest([windows, own.rank, search.lags, groups])
    identity = {"data": universe.fingerprint, "settings": ranked_by}
    job = Job(settings.job, out, identity, PAIRS_A_BLOCK, progress)
    terms = [settings.account]
    if settings.evidence.evidence != "off":
        terms.append(tradable_terms(settings.account))
    picks = select(ranking, universe.symbols, terms, settings, job)
    given, tradable = _members(picks[0], universe), _members(picks[-1], universe)
    shortages = _shortages(windows, picks[0], universe, search.top)
    if not given:
        raise InputError(
            "No pair could be selected: none was eligible, or all were too narrow for the costs. "
            "Check --formation, --members, --groups and the costs. " + " ".join(shortages[1:])
        )
    notes = shortages + _notes(legs, given)
    if ungrouped := [universe.symbols[leg] for leg in np.flatnonzero(groups < 0)]:
        notes.insert(0, f"Left out for having no group: {listing(ungrouped)}.")
    if tradable != given:
        notes.append(_RESELECTED)
    description = (
        f"{search.top} pairs of {len(legs):,} symbols, chosen by {own.rank} "
        f"every {search.step} bars on the last {formation}"
    )
    return Portfolio(
        universe.of_symbols({symbol for symbols, _ in (*given, *tradable) for symbol in symbols}),
        [method.holding(given, search.top) for method in methods],
        Holdings(description, _names(given), _table(picks[0], universe), warning, unpriced),
        notes,
        [method.holding(tradable, search.top) for method in methods],
    )
