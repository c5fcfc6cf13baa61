"""From the arguments of `portfolio` to its lineup and its methods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from kalmanbt import InputError
from kalmanbt.feeds import SAMPLE, Data, PriceSeries, Progress, by_period, require_distinct
from kalmanbt.filters import MOST_LEGS
from kalmanbt.runners._inputs import Folder, Params, Symbol, load
from kalmanbt.runners.backtests import unused_notes
from kalmanbt.runners.evidence import unit_warning
from kalmanbt.runners.portfolios._accounts import Approach, approaches_of
from kalmanbt.runners.portfolios._lineup import Lineup, named_lineup, selected_lineup
from kalmanbt.settings import OPTIONS, SELECTION, Settings, flag

Trades = str | Sequence[str | Sequence[str]] | None
USUAL_FORMATION = 504


@dataclass(frozen=True)
class Plan:
    lineup: Lineup
    approaches: list[Approach]
    benchmark: PriceSeries | None


def _sleeves(trade: Trades) -> list[tuple[str, ...]]:
    sleeves = []
    for each in [trade] if isinstance(trade, str) else trade or ():
        symbols = tuple(
            str(s).strip() for s in (each.split(",") if isinstance(each, str) else each)
        )
        if (
            not all(symbols)
            or not 1 <= len({s.casefold() for s in symbols}) == len(symbols) <= MOST_LEGS
        ):
            raise InputError(
                f"--trade takes one to {MOST_LEGS} different symbols, such as KO,PEP; got {each!r}."
            )
        sleeves.append(symbols)
    return sleeves


def _named(
    sleeves: Sequence[tuple[str, ...]], data: Data, settings: Settings, progress: Progress | None
) -> tuple[list[PriceSeries], Lineup]:
    names = list(dict.fromkeys(symbol for symbols in sleeves for symbol in symbols))
    loaded = load(names, data, settings.data, progress)
    if len(loaded) != len(names):
        raise InputError(
            "A file in --trade holds several symbols. Give it as --data, and name them."
        )
    own = {name: leg.symbol for name, leg in zip(names, loaded, strict=True)}
    legs = by_period(list({leg.symbol: leg for leg in reversed(loaded)}.values())[::-1])
    require_distinct(
        list({name.casefold(): leg for name, leg in zip(names, loaded, strict=True)}.values())
    )
    return legs, named_lineup(legs, [tuple(own[name] for name in each) for each in sleeves])


def _bars(formation: object) -> int:
    if not str(formation or USUAL_FORMATION).isdigit():
        raise InputError(f"A portfolio's --formation is a number of bars; got {formation!r}.")
    return USUAL_FORMATION if formation is None else int(str(formation))


def plan_of(
    symbols: Sequence[Symbol],
    data: Data,
    trade: Trades,
    formation: object,
    methods: object,
    params: Params,
    settings: Settings,
    out: Folder,
    progress: Progress | None,
) -> Plan:
    sleeves, given = _sleeves(trade), settings.values()
    if sleeves and symbols:
        raise InputError(
            "Give --trade for sleeves of your own, or symbols to select from; not both."
        )
    legs_of = [len(symbols) for symbols in sleeves] or [2]
    approaches = approaches_of(methods, max(legs_of) > 1, min(legs_of) == 1, settings, params)
    if sleeves:
        legs, lineup = _named(sleeves, data, settings, progress)
        if (trend := approaches[0].trend) and trend.name not in approaches[0].name:
            described = f"{lineup.description}, with {trend.name} for single symbols"
            lineup = replace(lineup, description=described)
        idle = [name for name in SELECTION if given[name] != OPTIONS[name].default]
        idle += ["formation"] * (formation is not None)
    else:
        data = SAMPLE if data is None and not symbols else data
        legs = by_period(load(symbols, data, settings.data, progress))
        lineup = selected_lineup(legs, _bars(formation), settings, out, progress)
        idle = ["train"] * (given["train"] != OPTIONS["train"].default)
    recipes = list({recipe.name: recipe for each in approaches for recipe in each.recipes}.values())
    why = "--trade names the sleeves" if sleeves else "pairs train on their --formation bars"
    notes = [*lineup.notes, *(f"{flag(name)} has no effect here: {why}." for name in idle)]
    notes += unit_warning(recipes) + unused_notes(recipes, settings)
    benchmark = None
    if name := settings.portfolio.benchmark:
        loaded = [leg for leg in legs if leg.symbol.casefold() == name.casefold()]
        benchmark = (loaded or load([name], data, settings.data, progress))[0]
    return Plan(replace(lineup, notes=notes), approaches, benchmark)
