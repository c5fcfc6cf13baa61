"""Which symbols a portfolio trades together, and when: as named, or as selected."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from kalmanbt import InputError, listing
from kalmanbt.analytics import FEWEST_BARS, tradable_terms
from kalmanbt.engines import Seat, Sleeve, starting_bar
from kalmanbt.feeds import (
    Market,
    PriceSeries,
    Progress,
    all_dates,
    mismatches,
    read_groups,
    read_members,
    stamp,
    symbol_notes,
)
from kalmanbt.runners._inputs import Folder
from kalmanbt.runners.jobs import Job, digest
from kalmanbt.runners.portfolios._selection import (
    LEAST_PRICED,
    TAKEN,
    Pick,
    Ranking,
    Window,
    group_numbers,
    select,
    windows_of,
)
from kalmanbt.runners.universe import block_of_pairs
from kalmanbt.settings import Settings

# Symbols; and for a selected pair, when its bars begin, when it opens and when it closes.
Place = tuple[tuple[str, ...], tuple[float, float, float] | None]


@dataclass(frozen=True)
class Lineup:
    """`tradable` are the places as they would be chosen on tradable terms."""

    market: Market
    slots: int
    given: Sequence[Place]
    tradable: Sequence[Place]
    description: str
    selections: pd.DataFrame = field(default_factory=pd.DataFrame)
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    unpriced_members: int | None = None


def seats_of(places: Sequence[Place], hedge: Sleeve | None, trend: Sleeve | None) -> list[Seat]:
    seats = []
    for symbols, times in places:
        sleeve = hedge if len(symbols) > 1 else trend
        assert sleeve is not None
        seats.append(Seat(symbols, sleeve, *(times or ())))
    return seats


def _notes(legs: Sequence[PriceSeries], places: Sequence[Place]) -> list[str]:
    """Of the symbols that are traded. The rest of a universe cannot spoil the result."""
    by_name, sleeves = {leg.symbol: leg for leg in legs}, dict.fromkeys(s for s, _ in places)
    traded = [by_name[symbol] for symbol in dict.fromkeys(s for sleeve in sleeves for s in sleeve)]
    within = (note for sleeve in sleeves for note in mismatches([by_name[s] for s in sleeve]))
    return [*within, *mismatches(traded, same_moment=False), *legs[0].notes, *symbol_notes(traded)]


def named_lineup(legs: Sequence[PriceSeries], sleeves: Sequence[tuple[str, ...]]) -> Lineup:
    places: list[Place] = [(symbols, None) for symbols in sleeves]
    description = f"{len(places)} sleeve{'s' * (len(places) > 1)}"
    return Lineup(
        all_dates(legs), len(places), places, places, description, notes=_notes(legs, places)
    )


def _places(picks: Sequence[Pick], universe: Market) -> list[Place]:
    clock = np.r_[universe.clock, np.inf]
    return [
        (
            (universe.symbols[pick.y], universe.symbols[pick.x]),
            (clock[window.start], clock[window.bar], clock[min(window.end, len(universe))]),
        )
        for pick in picks
        if pick.outcome == TAKEN and (window := pick.window)
    ]


def _table(picks: Sequence[Pick], universe: Market) -> pd.DataFrame:
    names = universe.symbols
    rows = [
        (
            universe.index[p.window.bar],
            len(p.window.eligible),
            p.rank,
            names[p.y],
            names[p.x],
            *p[4:],
        )
        for p in picks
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
        "failed or were taken over."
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


def selected_lineup(
    legs: Sequence[PriceSeries],
    formation: int,
    settings: Settings,
    out: Folder,
    progress: Progress | None,
) -> Lineup:
    universe, search, own = all_dates(legs), settings.search, settings.portfolio
    if len(legs) < 2 or not FEWEST_BARS <= formation < len(universe):
        raise InputError(
            f"Selection needs two symbols or more, and a --formation from {FEWEST_BARS} bars to "
            f"fewer than the prices have. There are {len(legs)}, with {len(universe):,} bars."
        )
    members = None if own.members is None else read_members(own.members, settings.data)
    labels = None if own.groups is None else read_groups(own.groups, settings.data)
    warning, unpriced = _survivorship(universe, members)
    groups, start = (
        group_numbers(universe.symbols, labels),
        starting_bar(settings.account, universe),
    )
    every = windows_of(universe, formation, search.step, members, groups >= 0)
    windows = [window for window in every if window.end > start]
    logs = np.where(np.asarray(universe.present), universe.log_close, np.nan)
    ranking = Ranking(logs, windows, own.rank, search.lags, groups)
    identity = {
        "data": universe.fingerprint,
        "settings": digest([windows, own.rank, search.lags, groups]),
    }
    job = Job(settings.job, out, identity, block_of_pairs(search.lags, own.rank), progress)
    is_judged = settings.evidence.evidence != "off"
    terms = [settings.account, *[tradable_terms(settings.account)] * is_judged]
    picks = select(ranking, universe.symbols, terms, settings, job)
    given, tradable = _places(picks[0], universe), _places(picks[-1], universe)
    shortages = _shortages(windows, picks[0], universe, search.top)
    if not given:
        raise InputError(
            "No pair could be selected: none was eligible, or all were too narrow for the costs. "
            "Check --formation, --members, --groups and the costs. " + " ".join(shortages[1:])
        )
    ungrouped = [
        symbol for symbol, group in zip(universe.symbols, groups, strict=True) if group < 0
    ]
    notes = [f"Left out for having no group: {listing(ungrouped)}."] * bool(ungrouped)
    return Lineup(
        universe.of_symbols({symbol for symbols, _ in (*given, *tradable) for symbol in symbols}),
        search.top,
        given,
        tradable,
        f"{search.top} pairs of {len(legs):,} symbols, chosen by {own.rank} "
        f"every {search.step} bars on the last {formation}",
        _table(picks[0], universe),
        [warning] * bool(warning),
        notes + shortages + _notes(legs, given),
        unpriced,
    )
