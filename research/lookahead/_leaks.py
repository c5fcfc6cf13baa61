"""Find an input that already holds the future, which altering later bars cannot show."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats
from kalmanbt.reports.pages import Leak

# No honest signal comes near this rank correlation with the next return, or with a longer one.
_IMPLAUSIBLE_NEXT_BAR = 0.5
_IMPLAUSIBLE_LATER = 0.8
# A correlation must also be this many standard errors from zero.
_STANDARD_ERRORS = 5
_HORIZONS_IN_BARS = (1, 2, 3, 5, 10, 21)


def _inputs(market: Market, traded_legs: Sequence[int]) -> Iterator[tuple[str, Floats, Market]]:
    """Yield the user's own columns and the closes of untraded feeds, as inputs that might leak.

    Each comes as its description, its values, and the market with those values shuffled.
    """
    order = np.random.default_rng(0).permutation(len(market))
    for leg, (symbol, columns) in enumerate(zip(market.symbols, market.other_columns, strict=True)):
        for header, values in columns.items():
            other_columns = list(market.other_columns)
            other_columns[leg] = {**columns, header: values[order]}
            shuffled = replace(market, other_columns=tuple(other_columns))
            yield f"{symbol}'s column {header}", values, shuffled

        if leg not in traded_legs:
            close = market.close.copy()
            close[leg] = close[leg, order]
            shuffled = replace(market, close=close)
            yield f"the feed {symbol}", market.close[leg], shuffled


def _strongest_correlation(series: pd.Series, close: pd.Series, horizon: int) -> float:
    """Return the size of an input's rank correlation with the return `horizon` bars ahead.

    The input is tried as it is, as its change, and as a ratio to the close. The largest counts.
    """
    future_ranks = (close.shift(-horizon) / close).rank()
    with np.errstate(all="ignore"):
        forms = (series, series.diff(), series / close)
        correlations = [form.rank().corr(future_ranks) for form in forms]
    return float(np.nan_to_num(np.abs(correlations)).max())


def suspect_inputs(market: Market, traded_legs: Sequence[int]) -> Iterator[tuple[Leak, Market]]:
    """Yield each input that foretells a traded symbol's return too well to be honest.

    Each comes with the market in which it is shuffled, to test whether the strategy reads it.
    """
    for name, values, shuffled in _inputs(market, traded_legs):
        series = pd.Series(values)
        leaks = []
        for leg, horizon in product(traded_legs, _HORIZONS_IN_BARS):
            correlation = _strongest_correlation(series, pd.Series(market.close[leg]), horizon)
            implausible = _IMPLAUSIBLE_NEXT_BAR if horizon == 1 else _IMPLAUSIBLE_LATER
            # Returns over several bars overlap, so fewer of them are independent.
            standard_error = np.sqrt(horizon / len(market))
            if correlation > max(implausible, _STANDARD_ERRORS * standard_error):
                leaks.append(Leak(correlation, name, market.symbols[leg], horizon))
        if leaks:
            yield max(leaks), shuffled
