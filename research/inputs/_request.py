"""The types of the runners' arguments, and how those arguments become settings and prices."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from kalmanbt import InputError, join_names
from kalmanbt.feeds import (
    Data,
    Loader,
    Market,
    PriceSeries,
    Progress,
    Source,
    align,
    list_sources,
    to_day_numbers,
)
from kalmanbt.feeds.files import read_rates
from kalmanbt.filters import (
    MOST_LEGS,
    HedgeEstimator,
    HedgeStateSpace,
    TrendEstimator,
    TrendStateSpace,
)
from kalmanbt.numerics import release_memory
from kalmanbt.settings import SAMPLE, DataSettings, RateHistory, Settings
from kalmanbt.user_code import Spec

Symbol: TypeAlias = "Source | Sequence[Source]"
Estimator = (
    Spec[HedgeEstimator] | Spec[TrendEstimator] | Spec[HedgeStateSpace] | Spec[TrendStateSpace]
)
Methods = Estimator | Sequence[Estimator]
Params = Mapping[str, object] | None
Trades = str | Sequence[str | Sequence[str]] | None
Folder = str | os.PathLike[str] | None

# The symbols of the sample that are traded when the user names none.
DEFAULT_PAIR = ("KO", "PEP")
DEFAULT_TREND = ("SP500",)
# After loading more prices than this, the memory that parsing them took is given back.
_MANY_PRICES = 500_000


@dataclass(frozen=True)
class LoadedPrices:
    """Price series that have been read already, by symbol. They can stand in for `data`."""

    legs: Mapping[str, PriceSeries]


class TradeRequest(NamedTuple):
    """What a command is asked to trade, as the user gave it: symbols, their source, and methods.

    `params` are the values of --param. Only a portfolio has `trade`, which names its sleeves, or
    `formation`, the number of bars on which it selects pairs.
    """

    symbols: Sequence[Symbol] = ()
    data: "Data | LoadedPrices" = None
    methods: object = None
    params: Params = None
    trade: Trades = None
    formation: object = None


def build_settings(command: str, options: Mapping[str, object]) -> Settings:
    """Build a command's settings from its options, and read any file of interest rates."""
    settings = Settings.of(command, options)
    source = settings.account.cash_rate
    if not isinstance(source, str):
        return settings

    rates, notes = read_rates(source, settings.data)
    history = RateHistory(source, to_day_numbers(rates.index), rates.to_numpy(), tuple(notes))
    return replace(settings, account=replace(settings.account, rates=history))


def load(
    symbols: Sequence[Symbol],
    data: "Data | LoadedPrices",
    settings: DataSettings,
    progress: Progress | None,
    default: Sequence[str] = (),
) -> list[PriceSeries]:
    """Load a price series for each symbol.

    With no symbols, load all that `data` holds. If `data` is the sample or is not given either,
    load the sample's `default` symbols.
    """
    if isinstance(data, LoadedPrices):
        return [data.legs[str(symbol)] for symbol in symbols or data.legs]

    wanted = [source for symbol in symbols for source in list_sources(symbol)]
    if not wanted and all(_is_sample(source) for source in list_sources(data)):
        wanted = list(default)
        data = SAMPLE

    legs = Loader(data, settings, progress).load(wanted)
    if sum(len(leg.bars) for leg in legs) > _MANY_PRICES:
        release_memory()
    return legs


def _is_sample(source: Source) -> bool:
    return isinstance(source, str) and source == SAMPLE


def hedged_market(legs: Sequence[PriceSeries]) -> Market:
    """Line up the legs of a pair or basket by date, or refuse if they are too few or too many."""
    if not 2 <= len(legs) <= MOST_LEGS:
        verb = "are" if len(legs) > 1 else "is"
        symbols = join_names(leg.symbol for leg in legs)
        raise InputError(
            f"A pair is two symbols and a basket up to {MOST_LEGS}, and there "
            f"{verb} {len(legs)}: {symbols}. "
            "Name them, as in: kalmanbt compare KO PEP --data sample"
        )
    return align(legs)


def require_symbols(symbols: Sequence[Symbol], data: Data, command: str) -> None:
    """Refuse a call that gives neither symbols nor data, for a command that has no default."""
    if not symbols and data is None:
        raise InputError(
            f"Name the symbols to trade, as in: kalmanbt {command} idea.py KO --data sample"
        )
