"""Measure an account's performance from its equity or returns. NaN stands for undefined."""

import math

import numpy as np
import pandas as pd

from kalmanbt.feeds import days_since_start
from kalmanbt.numerics import Floats, Ints

# A return or a deviation this small, for one bar, is rounding in an account that never moved.
_ROUNDING = 1e-13
# A fall from a peak by less than this share is rounding too.
_LEAST_DRAWDOWN = 1e-12
_DAYS_A_YEAR = 365.25


def sharpe_and_volatility(
    total: float | Floats, squares: float | Floats, count: int | Ints, bars_a_year: float
) -> tuple[Floats, Floats]:
    """Compute the yearly Sharpe ratio and volatility from sums of returns and of their squares.

    `total` and `squares` are sums over `count` returns. Each may be an array, for many runs.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        total = np.asarray(total, dtype=float)
        deviation = np.sqrt(np.maximum((squares - total * total / count) / (count - 1), 0.0))
        sharpe = np.where(deviation > _ROUNDING, total / count / deviation, np.nan)
    return sharpe * math.sqrt(bars_a_year), deviation * math.sqrt(bars_a_year)


def sharpe(returns: Floats, bars_a_year: float) -> float:
    """Compute the yearly Sharpe ratio of returns, or NaN if they do not vary."""
    ratio, _ = sharpe_and_volatility(
        returns.sum(), np.square(returns).sum(), len(returns), bars_a_year
    )
    return float(ratio)


def simple_returns(equity: Floats) -> Floats:
    """Compute each bar's return on the previous bar's equity, or 0 if that was not positive."""
    before = equity[:-1]
    returns = np.zeros(len(before))
    np.divide(np.diff(equity), before, out=returns, where=before > 0)
    return returns


def drawdown(equity: Floats) -> Floats:
    """Compute how far equity is below its peak so far, on each bar: equity / peak - 1."""
    return np.asarray(equity / np.maximum.accumulate(equity) - 1)


def _find_spells(depth: Floats) -> tuple[Ints, Ints, Ints]:
    """Find the spells in which a drawdown is below zero, deepest first.

    Returns each one's first bar, the bar after its last, and its length from the peak to the
    recovery, or to the last bar if there is none.
    """
    edges = np.flatnonzero(np.diff(np.r_[False, depth < -_LEAST_DRAWDOWN, False]))
    starts = edges[::2]
    ends = edges[1::2]
    lengths = np.minimum(ends, len(depth) - 1) - starts + 1

    deepest = np.minimum.reduceat(depth, starts) if len(starts) else np.empty(0)
    order = np.argsort(deepest, kind="stable")
    return starts[order], ends[order], lengths[order]


def drawdown_spells(equity: pd.Series, most: int | None = None) -> pd.DataFrame:
    """Tabulate an equity curve's drawdowns, deepest first. `most` limits how many.

    Each has its `depth`, the dates of its `peak`, `trough` and `recovery`, and its length in
    `bars`. If it has not recovered, that date is missing and the length runs to the last bar.
    """
    depth = drawdown(equity.to_numpy())
    dates = equity.index
    starts, ends, lengths = (column[:most] for column in _find_spells(depth))
    troughs = np.array(
        [start + depth[start:end].argmin() for start, end in zip(starts, ends, strict=True)], int
    )
    spells = {
        "depth": depth[troughs],
        "peak": dates[starts - 1],
        "trough": dates[troughs],
        "recovery": dates[np.minimum(ends, len(dates) - 1)].where(ends < len(dates)),
        "bars": lengths,
    }
    return pd.DataFrame(spells)


def years_spanned(index: pd.DatetimeIndex) -> float:
    """Measure the calendar time from the first date to the last, in years."""
    return float(days_since_start(index[[0, -1]])[-1]) / _DAYS_A_YEAR


def _sortino(returns: Floats, bars_a_year: float) -> float:
    """Compute the yearly Sortino ratio: the mean return over the root mean square of losses."""
    downside = math.sqrt(np.square(np.minimum(returns, 0)).mean()) if len(returns) else 0.0
    if downside > _ROUNDING:
        return float(returns.mean() / downside * math.sqrt(bars_a_year))
    return math.nan


def equity_metrics(
    equity: pd.Series, bars_a_year: float, riskless: Floats | float = 0.0
) -> dict[str, float]:
    """Measure an equity curve's return, volatility, Sharpe and Sortino ratios, and drawdown.

    `equity` starts at the first tradable bar. `riskless` has the return on cash for each later bar,
    which is taken off before the volatility and the ratios.
    """
    values = equity.to_numpy()
    returns = simple_returns(values) - riskless
    sharpe_ratio, volatility = sharpe_and_volatility(
        returns.sum(), np.square(returns).sum(), len(returns), bars_a_year
    )
    sortino_ratio = _sortino(returns, bars_a_year)

    growth = values[-1] / values[0]
    years = years_spanned(equity.index)
    with np.errstate(over="ignore"):
        cagr = np.power(max(growth, 0.0), 1 / years) - 1 if years else math.nan

    depth = drawdown(values)
    _, _, spell_lengths = _find_spells(depth)
    return {
        "total_return": float(growth - 1),
        "cagr": float(cagr),
        "volatility": float(volatility),
        "sharpe": float(sharpe_ratio),
        "sortino": sortino_ratio,
        "max_drawdown": float(depth.min()),
        "max_drawdown_bars": int(spell_lengths[0]) if len(spell_lengths) else 0,
        "ruined": bool(values[-1] <= 0),
    }


def period_returns(equity: pd.Series, period: str) -> pd.Series:
    """Compute the return in each calendar year ("Y") or month ("M") that has bars.

    The first and last periods may be partial.
    """
    dates = equity.index.tz_localize(None)
    periods = pd.period_range(dates[0], dates[-1], freq=period, name=dates.name)
    ends = dates.searchsorted((periods + 1).start_time.as_unit(dates.unit))
    has_bars = np.diff(ends, prepend=0) > 0
    last_bars = ends[has_bars] - 1
    values = equity.to_numpy()[np.r_[0, last_bars]]
    return pd.Series(simple_returns(values), index=periods[has_bars])


def alpha_and_beta(returns: Floats, benchmark: Floats, bars_a_year: float) -> dict[str, float]:
    """Regress excess returns on a benchmark's, for a yearly alpha, its t statistic, and beta."""
    count = len(returns)
    centred = benchmark - benchmark.mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = centred @ centred
        beta = centred @ returns / squares
        alpha = returns.mean() - beta * benchmark.mean()
        residual_variance = np.square(returns - alpha - beta * benchmark).sum() / (count - 2)
        alpha_error = np.sqrt(residual_variance * (1 / count + benchmark.mean() ** 2 / squares))
        return {
            "alpha": float(alpha * bars_a_year),
            "alpha_t": float(alpha / alpha_error),
            "beta": float(beta),
        }


def rolling_sharpe(returns: pd.Series, window: int, bars_a_year: float) -> pd.Series:
    """Compute the yearly Sharpe ratio of the last `window` returns. NaN where all are zero."""
    total = returns.rolling(window).sum().to_numpy()
    squares = (returns**2).rolling(window).sum().to_numpy()
    has_moved = (returns.abs() > _ROUNDING).rolling(window).sum() > 0
    ratios = sharpe_and_volatility(total, squares, window, bars_a_year)[0]
    return pd.Series(ratios, returns.index).where(has_moved)
