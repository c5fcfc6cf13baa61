"""Performance measures. NaN stands for undefined."""

import math

import numpy as np
import pandas as pd

from kalmanbt.feeds import days_since_start
from kalmanbt.numerics import Floats, Ints


def annualised(
    total: float | Floats, squares: float | Floats, count: int | Ints, bars_a_year: float
) -> tuple[Floats, Floats]:
    """Sharpe and volatility from the sum of returns and of their squares. Floats or arrays."""
    with np.errstate(divide="ignore", invalid="ignore"):
        total = np.asarray(total, dtype=float)
        deviation = np.sqrt(np.maximum((squares - total * total / count) / (count - 1), 0.0))
        # A deviation of 1e-13 a bar is rounding in an account that never moved.
        sharpe = np.where(deviation > 1e-13, total / count / deviation, np.nan)
    return sharpe * math.sqrt(bars_a_year), deviation * math.sqrt(bars_a_year)


def sharpe(returns: Floats, bars_a_year: float) -> float:
    return float(annualised(returns.sum(), np.square(returns).sum(), len(returns), bars_a_year)[0])


def simple_returns(equity: Floats) -> Floats:
    """Zero once the account is ruined."""
    before = equity[:-1]
    return np.asarray(
        np.divide(np.diff(equity), before, out=np.zeros(len(before)), where=before > 0)
    )


def drawdown(equity: Floats) -> Floats:
    return np.asarray(equity / np.maximum.accumulate(equity) - 1)


def _spells(depth: Floats) -> tuple[Ints, Ints, Ints]:
    """Where each fall starts and where it is over, deepest first; and how many bars it takes."""
    edges = np.flatnonzero(np.diff(np.r_[False, depth < -1e-12, False]))
    starts, ends = edges[::2], edges[1::2]
    order = np.argsort(np.minimum.reduceat(depth, starts) if len(starts) else [], kind="stable")
    return starts[order], ends[order], (np.minimum(ends, len(depth) - 1) - starts + 1)[order]


def drawdown_spells(equity: pd.Series, most: int | None = None) -> pd.DataFrame:
    """Each fall from a peak, deepest first. `bars` runs to the recovery, or to the last bar."""
    depth, dates = drawdown(equity.to_numpy()), equity.index
    starts, ends, bars = (each[:most] for each in _spells(depth))
    troughs = np.array([s + depth[s:e].argmin() for s, e in zip(starts, ends, strict=True)], int)
    spells = {
        "depth": depth[troughs],
        "peak": dates[starts - 1],
        "trough": dates[troughs],
        "recovery": dates[np.minimum(ends, len(dates) - 1)].where(ends < len(dates)),
        "bars": bars,
    }
    return pd.DataFrame(spells)


def years_spanned(index: pd.DatetimeIndex) -> float:
    return float(days_since_start(index[[0, -1]])[-1]) / 365.25


def equity_metrics(
    equity: pd.Series, bars_a_year: float, riskless: Floats | float = 0.0
) -> dict[str, float]:
    """`equity` starts at the first tradable bar, and `riskless` returns at the next."""
    values = equity.to_numpy()
    returns = simple_returns(values) - riskless
    growth = values[-1] / values[0]
    years = years_spanned(equity.index)
    ratio, volatility = annualised(
        returns.sum(), np.square(returns).sum(), len(returns), bars_a_year
    )
    downside = math.sqrt(np.square(np.minimum(returns, 0)).mean()) if len(returns) else 0.0
    depth = drawdown(values)
    with np.errstate(over="ignore"):
        cagr = np.power(max(growth, 0.0), 1 / years) - 1 if years else math.nan
    return {
        "total_return": float(growth - 1),
        "cagr": float(cagr),
        "volatility": float(volatility),
        "sharpe": float(ratio),
        "sortino": (
            float(returns.mean() / downside * math.sqrt(bars_a_year))
            if downside > 1e-13
            else math.nan
        ),
        "max_drawdown": float(depth.min()),
        "max_drawdown_bars": int(_spells(depth)[2][:1].sum()),
        "ruined": bool(values[-1] <= 0),
    }


def period_returns(equity: pd.Series, period: str) -> pd.Series:
    """Returns by calendar period, "Y" or "M". The first and last may be partial."""
    dates = equity.index.tz_localize(None)
    periods = pd.period_range(dates[0], dates[-1], freq=period, name=dates.name)
    ends = dates.searchsorted((periods + 1).start_time.as_unit(dates.unit))
    has_bars = np.diff(ends, prepend=0) > 0
    values = equity.to_numpy()[np.r_[0, ends[has_bars] - 1]]
    return pd.Series(simple_returns(values), index=periods[has_bars])


def alpha_and_beta(returns: Floats, benchmark: Floats, bars_a_year: float) -> dict[str, float]:
    """By least squares of one set of excess returns on the other. Alpha is a yearly rate."""
    count, centred = len(returns), benchmark - benchmark.mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        beta = centred @ returns / (centred @ centred)
        alpha = returns.mean() - beta * benchmark.mean()
        variance = np.square(returns - alpha - beta * benchmark).sum() / (count - 2)
        error = np.sqrt(variance * (1 / count + benchmark.mean() ** 2 / (centred @ centred)))
        return {
            "alpha": float(alpha * bars_a_year),
            "alpha_t": float(alpha / error),
            "beta": float(beta),
        }


def rolling_sharpe(returns: pd.Series, window: int, bars_a_year: float) -> pd.Series:
    total, squares = (r.rolling(window).sum().to_numpy() for r in (returns, returns**2))
    moved = (returns.abs() > 1e-13).rolling(window).sum() > 0
    return pd.Series(annualised(total, squares, window, bars_a_year)[0], returns.index).where(moved)
