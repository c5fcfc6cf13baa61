"""`signal`: the position to hold after the latest bar."""

from dataclasses import replace
from typing import Unpack

from kalmanbt._errors import InputError
from kalmanbt.feeds._load import Data, Progress
from kalmanbt.reports._report import Report
from kalmanbt.reports.pages._signal import signal_report
from kalmanbt.runners._inputs import Estimator, Params, Symbol, settings_of
from kalmanbt.runners._keywords import SignalOptions
from kalmanbt.runners.recipes._recipe import SleeveRecipe
from kalmanbt.runners.recipes._resolve import market_and_recipes, unused_notes


def signal(
    *symbols: Symbol,
    data: Data = None,
    method: Estimator | None = None,
    params: Params = None,
    progress: Progress | None = None,
    **options: Unpack[SignalOptions],
) -> Report:
    """What the backtest decides on its last bar, for one symbol, a pair or a basket.

    The shares are those of a position opened at the last close with `cash`.
    """
    settings = settings_of("signal", options)
    settings = replace(settings, data=replace(settings.data, latest=True))
    market, (recipe, *others) = market_and_recipes(
        symbols, data, method, settings, params, progress
    )
    if others:
        raise InputError("signal takes one method or strategy, such as kalman.")
    # Whole shares apply to the position shown, whoever sized the backtest's.
    recipe = recipe if isinstance(recipe, SleeveRecipe) else recipe.on(whole_shares=False)
    notes = recipe.require_single(market, traded=1) + unused_notes([recipe], settings)
    books = recipe.books(market)
    return signal_report(market, recipe.result(market, books), books, settings, notes)
