"""What the user says that they hold, as a file or a mapping."""

import math
import os
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real

import pandas as pd

from kalmanbt import InputError
from kalmanbt.brokers._positions import Positions, read_positions
from kalmanbt.brokers._tickers import Tickers
from kalmanbt.settings import Reading

Held = str | os.PathLike[str] | Mapping[str, float] | None
SymbolMap = Mapping[str, str] | Sequence[str] | str | None


def positions_of(held: object, reading: Reading, tickers: Tickers) -> Positions:
    """Under the prices' own symbols, where it has them."""
    if isinstance(held, str | os.PathLike):
        return read_positions(held, reading, tickers)
    if not isinstance(held, Mapping | pd.Series):
        raise InputError("holdings must be a file, or a mapping from symbols to shares.")
    shares: dict[str, float] = {}
    for theirs, size in held.items():
        if not (isinstance(size, Real | Decimal) and math.isfinite(size)):
            raise InputError(f"The holding of {theirs} is not a number: {size!r}.")
        symbol = tickers.of(str(theirs))
        shares[symbol] = shares.get(symbol, 0.0) + float(size)
    return Positions(shares, notes=tuple(tickers.notes))
