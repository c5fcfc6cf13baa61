"""Build a `Result` from the books of a finished run."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from kalmanbt.account import riskless_returns
from kalmanbt.analytics import (
    equity_metrics,
    half_life,
    innovation_summary,
    split_spread_return,
    variance_removed,
    years_spanned,
)
from kalmanbt.engines._result import Result
from kalmanbt.engines.books._attribution import books_by_sleeve, sleeve_histories
from kalmanbt.engines.books._books import Books, holdings
from kalmanbt.engines.books._recording import Recording
from kalmanbt.engines.books._trades import fills_table, trades_table
from kalmanbt.engines.books._warnings import collect_notes, net_exposures
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats

# Lines for `Result.bars` and figures for `Result.metrics`, each by name.
_LinesAndMetrics = tuple[dict[str, Floats], dict[str, float]]


def _pad(values: Sequence[float] | Floats, bars: int, filler: float) -> Floats:
    """Extend the line of a run that ended early to the length `bars`."""
    return np.append(values, np.full(bars - len(values), filler))


def _filter_diagnostics(market: Market, recording: Recording, signal: Floats) -> _LinesAndMetrics:
    """Measure a lone sleeve's filter and spread. Return further lines, and the measures.

    The lines are the cumulative spread return, and its parts that came from positions and from the
    filter's revisions of its estimates.
    """
    lines = recording.lines
    first = recording.first_bar
    metrics = innovation_summary(lines["innovation"][first:]) if "innovation" in lines else {}
    if "hedge_ratio" in lines:
        legs = market.log_close[: len(recording.weights), first:]
        metrics["variance_removed"] = variance_removed(legs, recording.weights[:, first:])
    if "spread" not in lines:
        return {}, metrics

    spread_return = np.r_[0.0, np.nancumsum(signal[:-1] * np.diff(lines["spread"]))]
    returns = {"spread_return": spread_return}
    metrics["spread_return"] = float(spread_return[-1])
    metrics["half_life"] = half_life(lines["spread"][first:])
    if recording.estimates is not None:
        logs = market.log_close[: len(recording.estimates)]
        positions, revisions = split_spread_return(signal, logs, recording.estimates)
        returns |= {"position_part": positions.cumsum(), "revision_part": revisions.cumsum()}
    return returns, metrics | {name: float(line[-1]) for name, line in returns.items()}


def _portfolio_exposures(values: Floats, equity: Floats, first_bar: int) -> _LinesAndMetrics:
    """Return lines of gross and net exposure, as multiples of equity, and the mean of each.

    `values` are those of the holdings, as (bar, leg).
    """
    per_equity = np.divide(1, equity, out=np.zeros(len(equity)), where=equity > 0)
    gross = np.abs(values).sum(axis=1) * per_equity
    net = values.sum(axis=1) * per_equity
    means = {
        "gross_exposure": float(gross[first_bar:].mean()),
        "mean_net_exposure": float(net[first_bar:].mean()),
    }
    return {"gross_exposure": gross, "net_exposure": net}, means


def _trading_metrics(market: Market, books: Books, trades: pd.DataFrame) -> dict[str, float]:
    """Measure the trades, turnover and costs. Turnover is in multiples of equity for each year."""
    entries = books.entries
    years = years_spanned(market.index[books.first_bar :])
    equity = books.equity[entries.bar]
    values = np.abs(entries.shares) * entries.price
    traded = np.divide(values * entries.multiplier, equity, out=0 * values, where=equity != 0).sum()
    closed = trades.loc[trades["exit"].notna(), ["profit", "bars"]]
    return {
        "trades": len(trades),
        "win_rate": float((closed["profit"] > 0).mean()),
        "holding_bars": float(closed["bars"].mean()),
        "turnover": float(traded / years) if years else np.nan,
        "costs_paid": float(entries.costs.sum()),
        "rejected_orders": len(books.refused),
    }


def _closes_table(market: Market) -> pd.DataFrame:
    """Tabulate the closes at which the account was marked, with NaN before a symbol's first."""
    closes = market.close
    if market.present is not None:
        closes = np.where(np.logical_or.accumulate(market.present, axis=1), closes, np.nan)
    return pd.DataFrame(closes.T, market.index, list(market.symbols), copy=False)


def build_result(market: Market, books: Books, method: str, params: Mapping[str, object]) -> Result:
    """Read a run's lines, trades, measures and warnings from its books, and return a `Result`."""
    recording = books.recording
    first_bar = books.first_bar
    bars = len(market)

    lines = {"equity": _pad(books.equity, bars, books.equity[-1])}
    growth = _pad(books.growth, bars, books.growth[-1])
    extra_metrics: dict[str, float] = {}
    if books.flows.any():
        lines |= {"growth": growth, "cash_flow": _pad(books.flows, bars, 0.0)}
        extra_metrics["cash_flows"] = float(books.flows.sum())

    shares = holdings(market, books.entries)
    values = shares * market.close.T * books.multipliers
    notes = collect_notes(market, books, values)

    # A portfolio adds its exposures, and a lone sleeve its signal and its filter's lines.
    weights = pd.DataFrame()
    if recording is not None and recording.sleeves is not None:
        exposures, mean_exposures = _portfolio_exposures(values, lines["equity"], first_bar)
        lines |= exposures
        extra_metrics |= mean_exposures
    elif recording is not None:
        lines |= {"signal": _pad(books.signal, bars, 0.0), **recording.lines}
        spread_returns, diagnostics = _filter_diagnostics(market, recording, lines["signal"])
        lines |= spread_returns
        extra_metrics |= diagnostics
        symbols = market.symbols[: len(recording.weights)]
        weights = pd.DataFrame(recording.weights.T, market.index, symbols)
        notes += recording.fitted.notes
    if len(market.symbols) > 1:
        net = net_exposures(values)
        extra_metrics["net_exposure"] = float(net.mean()) if len(net) else np.nan

    sleeves = books_by_sleeve(market, books)
    trades = trades_table(market, books, sleeves)

    curve = pd.Series(growth, market.index).iloc[first_bar:]
    riskless = riskless_returns(books.account, market, first_bar)
    metrics = equity_metrics(curve, market.bars_a_year(first_bar), riskless[first_bar + 1 :])
    if books.account.has_interest:
        lines["riskless_return"] = riskless
        extra_metrics["interest"] = books.interest

    return Result(
        method=method,
        symbols=market.symbols,
        params=dict(params),
        metrics=metrics | _trading_metrics(market, books, trades) | extra_metrics,
        bars=pd.DataFrame(lines, index=market.index, copy=False),
        trades=trades,
        fills=fills_table(market, books.entries),
        first_bar=first_bar,
        fitted=dict(recording.fitted.values) if recording else {},
        notes=tuple(f"{method}: {note}" for note in notes),
        weights=weights,
        positions=pd.DataFrame(shares, market.index, list(market.symbols), copy=False),
        analyzers=dict(books.analyzers),
        account=books.account,
        label=market.label,
        engine=books.engine,
        closes=_closes_table(market),
        sleeves=sleeve_histories(market, sleeves),
    )
