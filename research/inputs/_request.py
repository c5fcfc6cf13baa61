"""From the symbols that a runner is given to prices."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from kalmanbt import InputError, listing
from kalmanbt.feeds import (
    Data,
    Loader,
    Market,
    PriceSeries,
    Progress,
    Source,
    align,
    day_numbers_of,
    sources_of,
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

DEFAULT_PAIR, DEFAULT_TREND = ("KO", "PEP"), ("SP500",)
_MANY_PRICES = 500_000


@dataclass(frozen=True)
class Loaded:
    """Prices that have been read already, by symbol."""

    legs: Mapping[str, PriceSeries]


class TradeRequest(NamedTuple):
    """What a command is asked to trade. Only a portfolio has `trade` or `formation`."""

    symbols: Sequence[Symbol] = ()
    data: "Data | Loaded" = None
    methods: object = None
    params: Params = None
    trade: Trades = None
    formation: object = None


def settings_of(command: str, options: Mapping[str, object]) -> Settings:
    """With any file of interest rates read."""
    settings = Settings.of(command, options)
    if not isinstance(source := settings.account.cash_rate, str):
        return settings
    rates, notes = read_rates(source, settings.data)
    history = RateHistory(source, day_numbers_of(rates.index), rates.to_numpy(), tuple(notes))
    return replace(settings, account=replace(settings.account, rates=history))


def load(
    symbols: Sequence[Symbol],
    data: "Data | Loaded",
    settings: DataSettings,
    progress: Progress | None,
    default: Sequence[str] = (),
) -> list[PriceSeries]:
    """With no symbols: `default` from the sample, or else all that `data` holds."""
    if isinstance(data, Loaded):
        return [data.legs[str(symbol)] for symbol in symbols or data.legs]
    named = [source for item in symbols for source in sources_of(item)]
    if not named and all(isinstance(s, str) and s == SAMPLE for s in sources_of(data)):
        named, data = list(default), SAMPLE
    legs = Loader(data, settings, progress).load(named)
    if sum(len(leg.bars) for leg in legs) > _MANY_PRICES:
        release_memory()
    return legs


def hedged_market(legs: Sequence[PriceSeries]) -> Market:
    if not 2 <= len(legs) <= MOST_LEGS:
        raise InputError(
            f"A pair is two symbols and a basket up to {MOST_LEGS}, and there "
            f"{'are' if len(legs) > 1 else 'is'} {len(legs)}: {listing(s.symbol for s in legs)}. "
            "Name them, as in: kalmanbt compare KO PEP --data sample"
        )
    return align(legs)


def require_symbols(symbols: Sequence[Symbol], data: Data, command: str) -> None:
    if not symbols and data is None:
        raise InputError(
            f"Name the symbols to trade, as in: kalmanbt {command} idea.py KO --data sample"
        )
