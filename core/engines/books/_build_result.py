"""From a finished session's books to a `Result`."""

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


def _padded(values: Sequence[float] | Floats, bars: int, rest: float) -> Floats:
    return np.append(values, np.full(bars - len(values), rest))


def _diagnostics(
    market: Market, recording: Recording, signal: Floats
) -> tuple[dict[str, Floats], dict[str, float]]:
    """Further lines, and measures of the filter and its spread."""
    lines, first = recording.lines, recording.first_bar
    metrics = innovation_summary(lines["innovation"][first:]) if "innovation" in lines else {}
    if "hedge_ratio" in lines:
        legs = market.log_close[: len(recording.weights), first:]
        metrics["variance_removed"] = variance_removed(legs, recording.weights[:, first:])
    if "spread" not in lines:
        return {}, metrics
    earned = {"spread_return": np.r_[0.0, np.nancumsum(signal[:-1] * np.diff(lines["spread"]))]}
    metrics["spread_return"] = float(earned["spread_return"][-1])
    metrics["half_life"] = half_life(lines["spread"][first:])
    if recording.estimates is not None:
        logs = market.log_close[: len(recording.estimates)]
        positions, revisions = split_spread_return(signal, logs, recording.estimates)
        earned |= {"position_part": positions.cumsum(), "revision_part": revisions.cumsum()}
    return earned, metrics | {name: float(values[-1]) for name, values in earned.items()}


def _trading(market: Market, books: Books, trades: pd.DataFrame) -> dict[str, float]:
    entries, years = books.entries, years_spanned(market.index[books.first_bar :])
    equity, values = books.equity[entries.bar], np.abs(entries.shares) * entries.price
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


def _closes(market: Market) -> pd.DataFrame:
    """As the account was marked, from each symbol's first price on."""
    closes = market.close
    if market.present is not None:
        closes = np.where(np.logical_or.accumulate(market.present, axis=1), closes, np.nan)
    return pd.DataFrame(closes.T, market.index, list(market.symbols), copy=False)


def result_of(market: Market, books: Books, method: str, params: Mapping[str, object]) -> Result:
    recording, first_bar = books.recording, books.first_bar
    lines = {"equity": _padded(books.equity, len(market), books.equity[-1])}
    growth = _padded(books.growth, len(market), books.growth[-1])
    measures: dict[str, float] = {}
    if books.flows.any():
        lines |= {"growth": growth, "cash_flow": _padded(books.flows, len(market), 0.0)}
        measures["cash_flows"] = float(books.flows.sum())
    shares, weights = holdings(market, books.entries), pd.DataFrame()
    values = shares * market.close.T * books.multipliers
    notes = collect_notes(market, books, values)
    if recording is not None and recording.sleeves is not None:
        per_equity = np.divide(
            1, lines["equity"], out=np.zeros(len(market)), where=lines["equity"] > 0
        )
        gross, net = np.abs(values).sum(axis=1) * per_equity, values.sum(axis=1) * per_equity
        lines |= {"gross_exposure": gross, "net_exposure": net}
        measures["gross_exposure"] = float(gross[first_bar:].mean())
        measures["mean_net_exposure"] = float(net[first_bar:].mean())
    elif recording is not None:
        lines |= {"signal": _padded(books.signal, len(market), 0.0), **recording.lines}
        earned, diagnosed = _diagnostics(market, recording, lines["signal"])
        lines, measures = lines | earned, measures | diagnosed
        symbols = market.symbols[: len(recording.weights)]
        weights = pd.DataFrame(recording.weights.T, market.index, symbols)
        notes += recording.fitted.notes
    if len(market.symbols) > 1:
        net = net_exposures(values)
        measures["net_exposure"] = float(net.mean()) if len(net) else np.nan
    sleeves = books_by_sleeve(market, books)
    trades = trades_table(market, books, sleeves)
    curve = pd.Series(growth, market.index).iloc[first_bar:]
    riskless = riskless_returns(books.account, market, first_bar)
    metrics = equity_metrics(curve, market.bars_a_year(first_bar), riskless[first_bar + 1 :])
    if books.account.has_interest:
        lines["riskless_return"], measures["interest"] = riskless, books.interest
    return Result(
        method=method,
        symbols=market.symbols,
        params=dict(params),
        metrics=metrics | _trading(market, books, trades) | measures,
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
        closes=_closes(market),
        sleeves=sleeve_histories(market, sleeves),
    )
