"""`signal`: the position to hold after the latest bar, and the orders that get there."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack, cast

import pandas as pd

from kalmanbt import InputError, listing
from kalmanbt.feeds import Data, Market, Progress, quiet, sources_of
from kalmanbt.feeds.files import Tickers, read_positions
from kalmanbt.reports import Report
from kalmanbt.reports.pages import Followed, signal_report
from kalmanbt.runners._config import METHOD_NAMES, documented, is_given, merged, remembered
from kalmanbt.runners._drift import drift_notes
from kalmanbt.runners._inputs import (
    DEFAULT_TREND,
    Estimator,
    Params,
    Symbol,
    TradeRequest,
    settings_of,
)
from kalmanbt.runners._keywords import SignalOptions
from kalmanbt.runners.backtests import Backtest, market_and_backtests, option_notes
from kalmanbt.runners.evidence import unit_warning
from kalmanbt.runners.portfolios import narrowed, portfolio_of
from kalmanbt.settings import SAMPLE, Arguments, EvidenceSettings, Settings

Held = str | os.PathLike[str] | Mapping[str, float] | None
_FOLLOWED = (None, "signal", "compare", "trend", "run", "portfolio")
# Marks the settings.toml of a signal that was for a portfolio.
_IS_PORTFOLIO = "portfolio"


def _subject(
    request: TradeRequest, settings: Settings, progress: Progress | None
) -> tuple[Market, Backtest, list[str]]:
    """The market, the one backtest to follow on it, and notes."""
    backtests: Sequence[Backtest]
    if settings.command == "portfolio":
        held = portfolio_of(request, settings, None, progress)
        market, backtests = held.market, held.backtests
        notes = [*held.notes, *unit_warning(backtests)]
    else:
        market, backtests = market_and_backtests(request, settings, progress)
        notes = option_notes(backtests, settings, request.params)
    if len(backtests) > 1:
        raise InputError(
            f"signal takes one method or strategy, and there are {len(backtests)}: "
            f"{listing(backtest.name for backtest in backtests)}. Choose with --method."
        )
    # Whole shares apply to the position shown, whoever sized the backtest's.
    backtest = backtests[0] if backtests[0].compiles else backtests[0].on(whole_shares=False)
    return market, backtest, backtest.require(market, traded=1) + notes


def _shares(
    held: str | os.PathLike[str] | Mapping[str, float], settings: Settings
) -> dict[str, float]:
    if isinstance(held, str | os.PathLike):
        return read_positions(held, settings.data, Tickers()).shares
    if not isinstance(held, Mapping | pd.Series):
        raise InputError("holdings must be a file, or a mapping from symbols to shares.")
    return dict(held)


def _from_file(stored: Arguments, given: Mapping[str, object]) -> dict[str, object]:
    """The settings of a backtest, carried on to the latest bar."""
    if stored.command not in _FOLLOWED:
        raise InputError(
            f"signal takes the settings of compare, trend, run or portfolio, not {stored.command}."
        )
    dropped = {*EvidenceSettings.options(), "benchmark"}
    dropped |= set() if stored.command in (None, "signal") else {"end"}
    renamed = dict.fromkeys(("strategy", *METHOD_NAMES), "method")
    stored = replace(
        stored,
        values={renamed.get(n, n): v for n, v in stored.values.items() if n not in dropped},
        unsaved=tuple(renamed.get(name, name) for name in stored.unsaved),
    )
    values = merged(stored, given)
    if stored.command == "portfolio" or values.get(_IS_PORTFOLIO):
        values[_IS_PORTFOLIO], earlier = True, stored.values_from(Path()).get("method")
        if earlier and is_given(given["method"]):
            values["method"] = narrowed(earlier, given["method"])
    sources = sources_of(cast(Data, values.get("data")))
    on_sample = all(isinstance(source, str) and source == SAMPLE for source in sources)
    if stored.command == "trend" and on_sample and "symbols" not in values:
        values |= {"symbols": list(DEFAULT_TREND), "data": SAMPLE}
    return values


@documented
def signal(
    *symbols: Symbol,
    data: Data = None,
    method: Estimator | None = None,
    params: Params = None,
    holdings: Held = None,
    progress: Progress | None = None,
    **options: Unpack[SignalOptions],
) -> Report:
    """Give the position to hold after the latest bar, and the orders that get there.

    It runs the backtest to its last bar. The orders lead there from `holdings`, or else from what
    the backtest held a bar earlier. `config` takes the settings of an earlier `compare`, `trend`,
    `run` or `portfolio`.

    Example:
        report = signal("KO", "PEP", data="sample", cash=50_000, holdings={"KO": 100})
        orders = report.tables["orders"]

    Args:
        *symbols: Names in `data`, paths of files, or pandas objects.
            Default: KO and PEP from the sample.
    """
    values: dict[str, object] = {"symbols": symbols, "data": data, "method": method}
    values |= {"params": params, "holdings": holdings, **options}
    stored = None if (file := values.pop("config", None)) is None else Arguments.read(str(file))
    values = values if stored is None else _from_file(stored, values)
    is_portfolio = stored is not None and bool(values.get(_IS_PORTFOLIO))
    names = ["data", "method", "params", "trade", "formation"]
    request = TradeRequest._make([values.get("symbols", ()), *map(values.get, names)])
    taken = {"symbols", "holdings", *([*names, _IS_PORTFOLIO] if is_portfolio else names[:3])}
    chosen = {name: value for name, value in values.items() if name not in taken}
    settings = settings_of("portfolio" if is_portfolio else "signal", chosen)
    latest, unjudged = replace(settings.data, latest=True), EvidenceSettings("off")
    settings = replace(settings, data=latest, evidence=unjudged)
    held = cast(Held, values.get("holdings")) if holdings is None else holdings
    shares = None if held is None else _shares(held, settings)
    market, backtest, notes = _subject(request, settings, progress)
    if stored and stored.command == "trend" and len(market.symbols) > 1:
        raise InputError("trend gave each symbol an account of its own. Name the one to follow.")
    books = backtest.books(market, progress or quiet)
    followed = Followed(market, backtest.result(market, books), books, notes)
    report = signal_report(followed, shares, settings)
    report._arguments = remembered("signal", values)
    if stored is not None:  # Its prices are meant to have moved on.
        report.notes[:0] = drift_notes(stored, report, is_overridden=True, with_prices=False)
    return report
