"""`signal`: the position to hold after the latest bar, and the orders that get there."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypedDict, Unpack, cast

import pandas as pd

from kalmanbt._errors import InputError, listing
from kalmanbt.feeds._load import SAMPLE, Data, Progress
from kalmanbt.feeds.files._lists import read_holdings
from kalmanbt.reports._report import Report
from kalmanbt.reports.pages._signal import Backtest, signal_report
from kalmanbt.runners._config import METHOD_NAMES, is_given, merged, remembered
from kalmanbt.runners._inputs import DEFAULT_TREND, Estimator, Params, Symbol, settings_of
from kalmanbt.runners._keywords import SignalOptions
from kalmanbt.runners.portfolios._plan import Trades, plan_of
from kalmanbt.runners.recipes._recipe import SleeveRecipe
from kalmanbt.runners.recipes._resolve import market_and_recipes, unused_notes
from kalmanbt.settings._commands import Settings, options_of
from kalmanbt.settings._groups import EvidenceSettings
from kalmanbt.settings._toml import Arguments

Held = str | os.PathLike[str] | Mapping[str, float] | None
_FOLLOWED = (None, "signal", "compare", "trend", "run", "portfolio")


class _Inputs(TypedDict, total=False):
    """What is not an option."""

    symbols: Sequence[Symbol]
    data: Data
    method: object
    params: Params
    holdings: Held
    trade: Trades
    formation: object


def _one_of(names: Sequence[str]) -> None:
    if len(names) > 1:
        raise InputError(
            f"signal takes one method or strategy, and there are {len(names)}: {listing(names)}. "
            "Choose with --method."
        )


def _single(inputs: _Inputs, settings: Settings, progress: Progress | None) -> Backtest:
    market, recipes = market_and_recipes(
        inputs.get("symbols", ()),
        inputs.get("data"),
        inputs.get("method"),
        settings,
        inputs.get("params"),
        progress,
    )
    _one_of([recipe.name for recipe in recipes])
    # Whole shares apply to the position shown, whoever sized the backtest's.
    recipe = (
        recipes[0] if isinstance(recipes[0], SleeveRecipe) else recipes[0].on(whole_shares=False)
    )
    notes = recipe.require_single(market, traded=1) + unused_notes([recipe], settings)
    books = recipe.books(market)
    return Backtest(market, recipe.result(market, books), books, notes)


def _portfolio(inputs: _Inputs, settings: Settings, progress: Progress | None) -> Backtest:
    plan = plan_of(
        inputs.get("symbols", ()),
        inputs.get("data"),
        inputs.get("trade"),
        inputs.get("formation"),
        inputs.get("method"),
        inputs.get("params"),
        settings,
        None,
        progress,
    )
    _one_of([approach.name for approach in plan.approaches])
    lineup = plan.lineup
    portfolio = plan.approaches[0].on(lineup.market, lineup.given, lineup.slots)
    notes, books = portfolio.require(traded=1), portfolio.books()
    return Backtest(lineup.market, portfolio.result(books), books, [*notes, *lineup.notes])


def _shares(
    held: str | os.PathLike[str] | Mapping[str, float], settings: Settings
) -> dict[str, float]:
    if isinstance(held, str | os.PathLike):
        return read_holdings(held, settings.data)
    if not isinstance(held, Mapping | pd.Series):
        raise InputError("holdings must be a file, or a mapping from symbols to shares.")
    return dict(held)


def _from_file(stored: Arguments, given: Mapping[str, object]) -> dict[str, object]:
    """The settings of a backtest, carried on to the latest bar."""
    if stored.command not in _FOLLOWED:
        raise InputError(
            f"signal takes the settings of compare, trend, run or portfolio, not {stored.command}."
        )
    dropped = {
        *EvidenceSettings.options(),
        "benchmark",
        *(() if stored.command in (None, "signal") else ["end"]),
    }
    own = {
        "method" if name == "strategy" else name: v
        for name, v in stored.values.items()
        if name not in dropped
    }
    unsaved = tuple("method" if name == "strategy" else name for name in stored.unsaved)
    values = merged(replace(stored, values=own, unsaved=unsaved), given)
    for name in set(METHOD_NAMES) & values.keys():
        values["method"] = values.pop(name)
    if (
        stored.command == "trend"
        and "symbols" not in values
        and values.get("data", SAMPLE) in (SAMPLE, [SAMPLE])
    ):
        values |= {"symbols": list(DEFAULT_TREND), "data": SAMPLE}
    return values


def signal(
    *symbols: Symbol,
    data: Data = None,
    method: Estimator | None = None,
    params: Params = None,
    holdings: Held = None,
    progress: Progress | None = None,
    **options: Unpack[SignalOptions],
) -> Report:
    """What the backtest holds after its last bar, and the orders that lead there from `holdings`.

    `config` gives the settings of an earlier `compare`, `trend`, `run` or `portfolio`. `holdings`
    is a file with the columns symbol and shares, or a mapping; by default, those of the backtest a
    bar earlier. `shares` are those of a position opened at the last close with `cash`.
    """
    values: dict[str, object] = {
        "symbols": symbols,
        "data": data,
        "method": method,
        "params": params,
    }
    values |= {"holdings": holdings, **options}
    source = None
    if (file := values.pop("config", None)) is not None:
        stored = Arguments.read(str(file))
        values, source = _from_file(stored, values), stored.command
    is_portfolio = bool(values.pop("portfolio", source == "portfolio"))
    inputs = cast(
        _Inputs, {n: v for n, v in values.items() if n in _Inputs.__annotations__ and is_given(v)}
    )
    chosen = {name: value for name, value in values.items() if name not in _Inputs.__annotations__}
    if is_portfolio:
        chosen = {n: v for n, v in chosen.items() if is_given(v) or n in options_of("portfolio")}
    settings = settings_of("portfolio" if is_portfolio else "signal", chosen)
    latest, unjudged = replace(settings.data, latest=True), EvidenceSettings("off")
    settings = replace(settings, data=latest, evidence=unjudged)
    held = cast(Held, values.get("holdings")) if holdings is None else holdings
    shares = None if held is None else _shares(held, settings)
    backtest = (_portfolio if is_portfolio else _single)(inputs, settings, progress)
    if source == "trend" and len(backtest.market.symbols) > 1:
        raise InputError("trend gave each symbol an account of its own. Name the one to follow.")
    report = signal_report(backtest, shares, settings)
    report._arguments = remembered("signal", values | ({"portfolio": True} if is_portfolio else {}))
    return report
