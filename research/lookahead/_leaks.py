"""Find an input that already holds the future. Altering later bars cannot show that."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.reports.pages import Leak

# No honest signal comes near this rank correlation with the next return, or with a longer one.
_IMPLAUSIBLE, _IMPLAUSIBLE_LATER = 0.5, 0.8
_HORIZONS = (1, 2, 3, 5, 10, 21)


def _inputs(market: Market, traded: Sequence[int]) -> Iterator[tuple[str, Floats, Market]]:
    """Each column, and each feed that is only read, with a market in which it is shuffled."""
    order = np.random.default_rng(0).permutation(len(market))
    for leg, (symbol, columns) in enumerate(zip(market.symbols, market.other_columns, strict=True)):
        for header, values in columns.items():
            others = list(market.other_columns)
            others[leg] = {**columns, header: values[order]}
            yield (
                f"{symbol}'s column {header}",
                values,
                replace(market, other_columns=tuple(others)),
            )
        if leg not in traded:
            close = market.close.copy()
            close[leg] = close[leg, order]
            shuffled = replace(market, close=close)
            yield f"the feed {symbol}", market.close[leg], shuffled


def suspects(market: Market, traded: Sequence[int]) -> Iterator[tuple[Leak, Market]]:
    """Inputs that foretell a traded symbol's return, as they are, by their change, or beside it."""
    for name, values, shuffled in _inputs(market, traded):
        found, series = [], pd.Series(values)
        for leg, bars in product(traded, _HORIZONS):
            close = pd.Series(market.close[leg])
            ahead = (close.shift(-bars) / close).rank()
            # Returns over several bars overlap, so fewer of them are independent.
            limit = max(
                _IMPLAUSIBLE if bars == 1 else _IMPLAUSIBLE_LATER, 5 * np.sqrt(bars / len(market))
            )
            with np.errstate(all="ignore"):
                each = [form.rank().corr(ahead) for form in (series, series.diff(), series / close)]
            strongest = float(np.nan_to_num(np.abs(each)).max())
            found += [Leak(strongest, name, market.symbols[leg], bars)] if strongest > limit else []
        if found:
            yield max(found), shuffled
