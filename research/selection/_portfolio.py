"""Build a portfolio's backtests, from sleeves that the user names or from selected pairs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kalmanbt import InputError, join_names
from kalmanbt.account import starting_bar
from kalmanbt.analytics import FEWEST_COINTEGRATION_BARS, tradable_terms
from kalmanbt.engines import Term
from kalmanbt.feeds import (
    Market,
    PriceSeries,
    Progress,
    format_moment,
    mismatch_warnings,
    portfolio_market,
    portfolio_price_notes,
)
from kalmanbt.feeds.files import read_groups, read_members
from kalmanbt.jobs import Job, digest
from kalmanbt.numerics import Ints
from kalmanbt.reports.pages import Composition
from kalmanbt.research.backtests import PortfolioBacktest
from kalmanbt.research.inputs import Folder
from kalmanbt.research.selection._pair_tests import PAIRS_PER_BLOCK
from kalmanbt.research.selection._rolling_selection import (
    MIN_PRICED_SHARE,
    TAKEN,
    PairRanking,
    Pick,
    Window,
    group_numbers,
    select_pairs,
    selection_windows,
)
from kalmanbt.settings import Settings
from kalmanbt.text import format_count

_RESELECTED_NOTE = (
    "On tradable terms some pairs are too narrow for the cost, and the verdict uses those "
    "chosen in their place. The figures for cost or delay alone keep the pairs as run."
)
# How many of an index's members without prices are named in the warning.
_MAX_NAMED_MEMBERS = 8

# For each sleeve, its symbols and the dates between which it trades them.
SleeveSpecs = Sequence[tuple[tuple[str, ...], Term]]


@dataclass(frozen=True)
class Portfolio:
    """A portfolio that is ready to run: its market, and a backtest of its sleeves for each method.

    `holdings` describes the sleeves for the report. Where pairs were selected, `reselected` has the
    same backtests with the pairs that are chosen on tradable terms, for the verdict.
    """

    market: Market
    backtests: Sequence[PortfolioBacktest]
    holdings: Composition
    notes: Sequence[str]
    reselected: Sequence[PortfolioBacktest] = ()
    benchmark: PriceSeries | None = None


def _data_notes(legs: Sequence[PriceSeries], specs: SleeveSpecs) -> list[str]:
    """Return warnings about the prices of the traded symbols. No others can spoil the result."""
    by_symbol = {leg.symbol: leg for leg in legs}
    sleeves = dict.fromkeys(symbols for symbols, _ in specs)
    traded_symbols = dict.fromkeys(symbol for symbols in sleeves for symbol in symbols)
    traded = [by_symbol[symbol] for symbol in traded_symbols]

    notes = []
    for symbols in sleeves:
        notes += mismatch_warnings([by_symbol[symbol] for symbol in symbols])
    return [
        *notes,
        *mismatch_warnings(traded, same_moment=False),
        *legs[0].notes,
        *portfolio_price_notes(traded),
    ]


def _sleeve_names(specs: SleeveSpecs) -> list[str]:
    return list(dict.fromkeys("/".join(symbols) for symbols, _ in specs))


def named_portfolio(
    legs: Sequence[PriceSeries],
    sleeves: Sequence[tuple[str, ...]],
    methods: Sequence[PortfolioBacktest],
) -> Portfolio:
    """Build a portfolio of the sleeves that the user names, each with a slot for the whole history.

    `methods` are backtests whose sleeves have no symbols yet.
    """
    specs = [(symbols, Term()) for symbols in sleeves]
    description = format_count(len(specs), "sleeve")
    # Any trend filter comes last, and is not in the backtest's name if it is the only one.
    last_method = methods[0].sleeves[-1].method.name
    if last_method not in methods[0].name:
        description += f", with {last_method} for single symbols"

    backtests = [method.with_sleeves(specs, slots=len(specs)) for method in methods]
    holdings = Composition(description, _sleeve_names(specs))
    return Portfolio(portfolio_market(legs), backtests, holdings, _data_notes(legs, specs))


def _sleeve_specs(picks: Sequence[Pick], universe: Market) -> SleeveSpecs:
    """Return the symbols of each selected pair, with the dates on which it trains and trades."""
    clock = np.r_[universe.clock, np.inf]  # A term that outlasts the prices never closes.
    specs = []
    for pick in picks:
        if pick.outcome == TAKEN:
            symbols = (universe.symbols[pick.y], universe.symbols[pick.x])
            bars = (pick.window.start, pick.window.bar, pick.window.end)
            specs.append((symbols, Term(*clock.take(bars, mode="clip"))))
    return specs


def _selections_table(picks: Sequence[Pick], universe: Market) -> pd.DataFrame:
    """Tabulate the pairs that each selection took or skipped, for the report."""
    symbols = universe.symbols
    rows = [
        (
            universe.index[pick.window.bar],
            len(pick.window.eligible),
            pick.rank,
            symbols[pick.y],
            symbols[pick.x],
            pick.p_value,
            pick.width_bps,
            pick.outcome,
        )
        for pick in picks
    ]
    columns = ["date", "eligible", "rank", "y", "x", "p_value", "width_bps", "outcome"]
    return pd.DataFrame(rows, columns=columns)


def _survivorship_warning(universe: Market, members: pd.DataFrame | None) -> tuple[str, int | None]:
    """Return any warning of survivorship bias, and how many members of the index have no prices.

    `members` is the table from --members. Without one, the count is None.
    """
    if members is None:
        warning = (
            "With no --members, each symbol was a candidate from its first price on. If the list "
            "was drawn up later, the result has survivorship bias."
        )
        return warning, None

    first_date = universe.index[0].tz_localize(None)
    last_date = universe.index[-1].tz_localize(None)
    left_before = members["end"] <= first_date
    joined_after = members["start"] > last_date
    in_period = set(members["symbol"][~left_before & ~joined_after])
    unpriced = in_period - {symbol.upper() for symbol in universe.symbols}
    if unpriced == in_period:
        raise InputError("--members names none of the symbols, on any of the dates, of the prices.")
    if not unpriced:
        return "", 0

    examples = join_names(sorted(unpriced)[:_MAX_NAMED_MEMBERS])
    warning = (
        f"{len(unpriced):,} of the {len(in_period):,} members in these years have no prices, so "
        "they could never be chosen. That is survivorship bias: the missing are mostly those that "
        f"failed or were taken over. They include {examples}."
    )
    return warning, len(unpriced)


def _shortage_notes(
    windows: Sequence[Window], picks: Sequence[Pick], universe: Market, slots: int
) -> list[str]:
    """Return a note if some selections left slots empty, and one if most symbols lacked prices."""
    notes = []
    taken_by_bar = Counter(pick.window.bar for pick in picks if pick.outcome == TAKEN)
    if short := [window for window in windows if taken_by_bar[window.bar] < slots]:
        notes.append(
            f"Fewer than {slots} pairs could be chosen on {len(short)} of {len(windows)} dates, "
            f"first on {format_moment(universe.index[short[0].bar])}. "
            "The other slots stayed in cash."
        )

    present = np.asarray(universe.present)
    priced_shares = (present[:, window.start : window.bar].mean(axis=1) for window in windows)
    if any(np.median(shares[shares > 0]) < MIN_PRICED_SHARE for shares in priced_shares):
        notes.append(
            "At times most symbols were not eligible, for lack of prices on dates that others "
            "have. Leave out those on another calendar, such as any that trade at weekends."
        )
    return notes


def _pick_pairs(
    universe: Market,
    windows: Sequence[Window],
    groups: Ints,
    settings: Settings,
    out: Folder,
    progress: Progress | None,
) -> tuple[list[Pick], list[Pick]]:
    """Select the pairs of every window, as a resumable job, and return two lists of picks.

    Costs decide which spreads are too narrow. So the first list is for the user's costs, and the
    second for the tradable terms that the verdict uses. With --evidence off there is no verdict,
    and the first list is returned twice.
    """
    criterion = settings.portfolio.rank
    lags = settings.search.lags
    log_closes = np.where(np.asarray(universe.present), universe.log_close, np.nan)
    ranking = PairRanking(log_closes, windows, criterion, lags, groups)

    identity = {
        "data": universe.fingerprint,
        "settings": digest([windows, criterion, lags, groups]),
    }
    job = Job(settings.job, out, identity, PAIRS_PER_BLOCK, progress)

    accounts = [settings.account]
    if settings.evidence.evidence != "off":
        accounts.append(tradable_terms(settings.account))
    picks = select_pairs(ranking, universe.symbols, accounts, settings, job)
    return picks[0], picks[-1]


def selected_portfolio(
    legs: Sequence[PriceSeries],
    formation: int,
    methods: Sequence[PortfolioBacktest],
    settings: Settings,
    out: Folder,
    progress: Progress | None,
) -> Portfolio:
    """Build a portfolio of the `top` pairs, selected every `step` bars on the `formation` before.

    `methods` are backtests whose sleeves have no symbols yet. All of them trade the same pairs.
    """
    universe = portfolio_market(legs)
    options = settings.portfolio
    slots = settings.search.top
    step = settings.search.step
    if len(legs) < 2 or not FEWEST_COINTEGRATION_BARS <= formation < len(universe):
        raise InputError(
            "Selection needs two symbols or more, "
            f"and a --formation from {FEWEST_COINTEGRATION_BARS} bars to "
            f"fewer than the prices have. There are {len(legs)}, with {len(universe):,} bars."
        )

    members = None
    if options.members is not None:
        members = read_members(options.members, settings.data, universe.symbols)
    group_labels = None
    if options.groups is not None:
        group_labels = read_groups(options.groups, settings.data, universe.symbols)
    warning, unpriced_members = _survivorship_warning(universe, members)
    groups = group_numbers(universe.symbols, group_labels)

    start = starting_bar(settings.account, universe)
    windows = selection_windows(universe, formation, step, members, allowed=groups >= 0)
    windows = [window for window in windows if window.end > start]
    picks, tradable_picks = _pick_pairs(universe, windows, groups, settings, out, progress)
    specs = _sleeve_specs(picks, universe)
    tradable_specs = _sleeve_specs(tradable_picks, universe)

    shortage_notes = _shortage_notes(windows, picks, universe, slots)
    if not specs:
        # The first note would only say that slots stayed empty.
        raise InputError(
            "No pair could be selected: none was eligible, or all were too narrow for the costs. "
            "Check --formation, --members, --groups and the costs. " + " ".join(shortage_notes[1:])
        )
    notes = shortage_notes + _data_notes(legs, specs)
    if ungrouped := [universe.symbols[leg] for leg in np.flatnonzero(groups < 0)]:
        notes.insert(0, f"Left out for having no group: {join_names(ungrouped)}.")
    if tradable_specs != specs:
        notes.append(_RESELECTED_NOTE)

    description = (
        f"{slots} pairs of {len(legs):,} symbols, chosen by {options.rank} "
        f"every {step} bars on the last {formation}"
    )
    selections = _selections_table(picks, universe)
    traded_symbols = {symbol for symbols, _ in (*specs, *tradable_specs) for symbol in symbols}
    return Portfolio(
        market=universe.select_symbols(traded_symbols),
        backtests=[method.with_sleeves(specs, slots) for method in methods],
        holdings=Composition(
            description, _sleeve_names(specs), selections, warning, unpriced_members
        ),
        notes=notes,
        reselected=[method.with_sleeves(tradable_specs, slots) for method in methods],
    )
