"""Read the holdings that the user gives, as a broker's file or as a mapping."""

import math
import os
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real

import pandas as pd

from kalmanbt import InputError
from kalmanbt.brokers._positions import Positions, read_positions
from kalmanbt.brokers._tickers import SymbolMatcher
from kalmanbt.settings import ReaderSettings

# The `holdings` argument: a broker's file, or shares by symbol.
HoldingsSource = str | os.PathLike[str] | Mapping[str, float] | None
# The `map` argument: our symbols by the broker's, or texts like BROKER=OURS.
SymbolMap = Mapping[str, str] | Sequence[str] | str | None


def read_holdings(held: object, reading: ReaderSettings, tickers: SymbolMatcher) -> Positions:
    """Read holdings from a broker's file, or from a mapping of symbols to shares.

    Each is listed under the symbol that the prices have for it, if they have one.
    """
    if isinstance(held, str | os.PathLike):
        return read_positions(held, reading, tickers)
    if not isinstance(held, Mapping | pd.Series):
        raise InputError("holdings must be a file, or a mapping from symbols to shares.")

    shares: dict[str, float] = {}
    for broker_symbol, quantity in held.items():
        if not (isinstance(quantity, Real | Decimal) and math.isfinite(quantity)):
            raise InputError(f"The holding of {broker_symbol} is not a number: {quantity!r}.")
        symbol = tickers.translate(str(broker_symbol))
        shares[symbol] = shares.get(symbol, 0.0) + float(quantity)
    return Positions(shares, notes=tuple(tickers.notes))
