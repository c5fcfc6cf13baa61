"""From a finished session's books to a `Result`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from kalmanbt._arrays import Floats
from kalmanbt.analytics._diagnostics import half_life, innovation_summary, split_spread_return
from kalmanbt.analytics._metrics import equity_metrics, years_spanned
from kalmanbt.engines._result import Recording, Result
from kalmanbt.engines.event._broker import AccountBroker
from kalmanbt.engines.event._ledger import fills_table, positions_table, trades_table
from kalmanbt.engines.event._session import Books
from kalmanbt.feeds._market import Market
from kalmanbt.feeds._series import stamp

_OFTEN = 0.05


def _padded(values: Sequence[float], bars: int, rest: float) -> Floats:
    return np.append(values, np.full(bars - len(values), rest))


def _diagnostics(
    market: Market, recording: Recording, signal: Floats
) -> tuple[dict[str, Floats], dict[str, float]]:
    """Further lines, and measures of the filter and its spread."""
    lines, first = recording.lines, recording.first_bar
    metrics = innovation_summary(lines["innovation"][first:]) if "innovation" in lines else {}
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


def _trading(
    market: Market, books: Books, trades: pd.DataFrame, first_bar: int
) -> dict[str, float]:
    entries, years = books.broker.entries, years_spanned(market.index[first_bar:])
    traded = sum(abs(e.shares) * e.price / books.equity[e.bar] for e in entries)
    closed = trades[trades["exit"].notna()]
    return {
        "trades": len(trades),
        "win_rate": float((closed["profit"] > 0).mean()),
        "holding_bars": float(closed["bars"].mean()),
        "turnover": traded / years if years else np.nan,
        "costs_paid": float(sum(e.commission + e.slippage + e.borrow for e in entries)),
        "rejected_orders": len(books.broker.refused),
    }


def _exposure(market: Market, positions: pd.DataFrame) -> tuple[float, float]:
    """While invested: mean net over gross exposure, and how often all legs are on one side."""
    values = positions.to_numpy() * market.close.T
    values = values[np.abs(values).sum(axis=1) > 0]
    if not len(values):
        return np.nan, 0.0
    net = np.abs(values.sum(axis=1)) / np.abs(values).sum(axis=1)
    return float(net.mean()), float(np.mean(net > 1 - 1e-9))


def _notes(market: Market, broker: AccountBroker, equity: Sequence[float]) -> list[str]:
    notes = list(dict.fromkeys(broker.notes))
    for order in broker.refused[:1]:
        notes.append(
            f"the broker rejected {len(broker.refused)} order(s), mostly for lack of "
            f"cash; the first was for {order.shares:g} {market.symbols[order.leg]} on "
            f"{stamp(market.index[order.bar])}. Order less than all cash, to leave room for "
            "costs and gaps."
        )
    if equity[-1] <= 0:
        notes.append(
            f"the account of {market.name} was ruined on {stamp(market.index[len(equity) - 1])}: "
            f"equity reached zero (it ended at {equity[-1]:,.0f}) and trading stopped."
        )
    elif not broker.entries:
        notes.append(f"no order was filled on {market.name}.")
    return notes


def result_of(market: Market, books: Books, method: str, params: Mapping[str, object]) -> Result:
    broker, recording = books.broker, books.recording
    lines = {"equity": _padded(books.equity, len(market), books.equity[-1])}
    measures: dict[str, float] = {}
    weights, notes = pd.DataFrame(), _notes(market, broker, books.equity)
    if recording is not None:
        lines |= {"signal": _padded(books.signal, len(market), 0.0), **recording.lines}
        earned, measures = _diagnostics(market, recording, lines["signal"])
        lines |= earned
        symbols = market.symbols[: len(recording.weights)]
        weights = pd.DataFrame(recording.weights.T, market.index, symbols)
        notes += recording.fitted.notes
    positions = positions_table(market, broker.entries)
    if len(market.symbols) > 1:
        measures["net_exposure"], one_sided = _exposure(market, positions)
        if recording is not None and len(recording.weights) > 1 and one_sided >= _OFTEN:
            notes.append(
                f"a negative hedge ratio put all legs of {market.name} on the same side for "
                f"{one_sided:.0%} of the time invested. That is a bet on the market, 100% net long "
                "or short, and no hedge."
            )
    bars, first_bar = pd.DataFrame(lines, index=market.index), books.first_bar
    equity, last = bars["equity"], len(books.equity) - 1
    trades = trades_table(market, broker.entries, equity, last, recording is not None)
    metrics = equity_metrics(equity.iloc[first_bar:], market.frequency.bars_a_year)
    return Result(
        method=method,
        symbols=market.symbols,
        params=dict(params),
        metrics=metrics | _trading(market, books, trades, first_bar) | measures,
        bars=bars,
        trades=trades,
        fills=fills_table(market, broker.entries),
        first_bar=first_bar,
        fitted=dict(recording.fitted.values) if recording else {},
        notes=tuple(f"{method}: {note}" for note in notes),
        weights=weights,
        positions=positions,
    )
