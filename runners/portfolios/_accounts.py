"""One method's portfolio, on either engine."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from kalmanbt import InputError, listing, reject_unknown
from kalmanbt.engines import (
    Books,
    Netted,
    Result,
    Seat,
    Tracks,
    result_of,
    run_portfolio,
    starting_bar,
    tracks_of,
)
from kalmanbt.feeds import Market, Progress, quiet
from kalmanbt.filters import HEDGE_ESTIMATOR, TREND_ESTIMATOR, TREND_METHODS
from kalmanbt.numerics import Bools
from kalmanbt.runners._inputs import Params
from kalmanbt.runners.backtests import SleeveRecipe, recipes_of, session_of, specs_of
from kalmanbt.runners.evidence import BOOK_METHODS
from kalmanbt.runners.portfolios._lineup import Place, seats_of
from kalmanbt.settings import AccountSettings, Settings
from kalmanbt.strategies import PortfolioStrategy
from kalmanbt.user_code import UserClass, find_class, is_file_spec


@dataclass(frozen=True)
class Approach:
    """A method for the pairs and baskets, and a filter for the single symbols."""

    name: str
    hedge: SleeveRecipe | None
    trend: SleeveRecipe | None

    @property
    def recipes(self) -> list[SleeveRecipe]:
        return [recipe for recipe in (self.trend, self.hedge) if recipe]

    def on(self, market: Market, places: Sequence[Place], slots: int) -> "Portfolio":
        sleeves = (recipe.sleeve if recipe else None for recipe in (self.hedge, self.trend))
        return Portfolio(self, market, seats_of(places, *sleeves), slots)


def _follows_trends(spec: object, otherwise: bool) -> bool:
    if is_file_spec(spec):
        roles = (HEDGE_ESTIMATOR, TREND_ESTIMATOR)
        spec = find_class(spec, lambda kind: any(role.fits(kind) for role in roles), "estimator")
    if isinstance(spec, str):
        return spec in TREND_METHODS
    fits = [role.fits(UserClass(spec).kind) for role in (HEDGE_ESTIMATOR, TREND_ESTIMATOR)]
    return fits[1] if fits[0] != fits[1] else otherwise


def narrowed(earlier: object, chosen: object) -> list[object]:
    """The `chosen` methods, and the earlier ones of a kind that none of those replaces."""
    specs = specs_of(
        chosen.replace("+", ",") if isinstance(chosen, str) and ".py" not in chosen else chosen
    )
    kinds = {_follows_trends(spec, False) for spec in specs}
    return specs + [s for s in specs_of(earlier) if _follows_trends(s, False) not in kinds]


def _sleeve_recipes(
    specs: Sequence[object], hedged: bool, settings: Settings, params: Params
) -> list[SleeveRecipe]:
    usual = BOOK_METHODS if hedged else "adaptive"
    recipes = []
    for recipe in recipes_of(specs or usual, settings, params, hedged=hedged, strict=False):
        if not isinstance(recipe, SleeveRecipe):
            raise InputError(
                "A bt.Strategy sizes its own orders, so it cannot be a sleeve. Use run."
            )
        recipe.sleeve.rule.check()
        recipe.sleeve.rule.check_levels()
        recipes.append(recipe)
    return recipes


def approaches_of(
    methods: object, has_hedges: bool, has_trends: bool, settings: Settings, params: Params
) -> list[Approach]:
    """Every hedge method with every trend filter."""
    specs = [] if methods is None else specs_of(methods)
    kinds: list[Sequence[SleeveRecipe | None]] = []
    for hedged, is_there in ((True, has_hedges), (False, has_trends)):
        own = [spec for spec in specs if _follows_trends(spec, not has_hedges) != hedged]
        if own and not is_there:
            what = "a pair or basket" if hedged else "a single symbol"
            raise InputError(f"{listing(map(str, own))} needs {what} to trade, given with --trade.")
        kinds.append(_sleeve_recipes(own, hedged, settings, params) if is_there else [None])
    recipes = [recipe for kind in kinds for recipe in kind if recipe]
    accepted = {name for r in recipes for name in (*r.sleeve.method.params, *r.user_params)}
    reject_unknown(params or {}, accepted, "parameter")
    named = len(kinds[1]) > 1 or not has_hedges
    return [
        Approach("+".join(r.name for r in (hedge, trend if named else None) if r), hedge, trend)
        for hedge, trend in product(*kinds)
    ]


@dataclass(frozen=True)
class Portfolio:
    approach: Approach
    market: Market
    seats: Sequence[Seat]
    slots: int

    @property
    def account(self) -> AccountSettings:
        return self.approach.recipes[0].account

    def require(self, traded: int) -> list[str]:
        """Refuse what no sleeve could run, and name those whose prices are too few."""
        market, notes = self.market, []
        assert market.present is not None
        if self.account.fill == "next-open":
            market.require_opens()
        for seat in self.seats:
            if seat.opens is None:
                seat.sleeve.method.require(len(seat.symbols), seat.sleeve.first_bar)
                bars = (
                    market.present[list(map(market.symbols.index, seat.symbols))].all(axis=0).sum()
                )
                if bars < seat.sleeve.first_bar + traded:
                    notes.append(
                        f"{seat.name} has {bars:,} bars, too few to prepare on "
                        f"{seat.sleeve.first_bar:,} and trade. Its share stays in cash."
                    )
        if len(notes) == len(self.seats):
            raise InputError(
                f"No sleeve can trade. {notes[0]} Give more history or shorter windows."
            )
        return notes

    def _needed(self) -> Bools:
        """The bars on which each symbol is watched or traded. The first feed keeps the time."""
        needed, clock = np.zeros(self.market.close.shape, bool), self.market.clock
        for seat in self.seats:
            first, end = np.searchsorted(clock, [seat.since, seat.closes])
            legs = [self.market.symbols.index(symbol) for symbol in seat.symbols]
            needed[legs, first : end + self.account.delay + 2] = True
        needed[0] = needed[:, -1] = True
        return needed

    def books(self, progress: Progress = quiet) -> Books:
        """Through Backtrader. A feed carries its close over gaps, with a line that tells of it."""
        market = self.market
        flags = tuple({"priced": row.astype(float)} for row in np.asarray(market.present))
        opens = np.where(market.open > 0, market.open, market.close)
        carried = replace(market, present=self._needed(), other_columns=flags, open=opens)
        arguments = {"sleeves": self.seats, "slots": self.slots}
        with ExitStack() as stack:
            for code in (code for recipe in self.approach.recipes for code in recipe.user_code):
                stack.enter_context(code.blaming())
            session = session_of(carried, PortfolioStrategy, arguments, self.account)
            return session.run(self.approach.name, progress)

    def result(self, books: Books) -> Result:
        params = {name: v for recipe in self.approach.recipes for name, v in recipe.params.items()}
        if self.approach.trend:
            params["filter"] = self.approach.trend.name
        if any(seat.opens for seat in self.seats):
            del params["train"]
        return result_of(self.market, books, self.approach.name, params)

    @cached_property
    def _tracks(self) -> Tracks | None:
        return tracks_of(self.seats, self.market, starting_bar(self.account, self.market))

    def measure(self, first_bar: int, terms: Mapping[str, object] | None = None) -> Netted:
        """On the compiled engine."""
        account = self.account.changed(terms or {})
        if self._tracks is None:
            idle = np.zeros(self.market.close.T.shape)
            return Netted(np.full(len(self.market), account.cash), idle, 0, 0.0)
        first_bar = min(first_bar, int(self._tracks.opens[0]))
        return run_portfolio(self.market, self._tracks, account, self.slots, first_bar)
