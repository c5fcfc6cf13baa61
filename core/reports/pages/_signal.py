"""The report of `signal`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kalmanbt._arrays import Floats
from kalmanbt._errors import listing
from kalmanbt._tuples import PerLeg
from kalmanbt.engines._result import Result
from kalmanbt.engines.event._books import Books, spelled
from kalmanbt.feeds._market import Market
from kalmanbt.feeds._series import stamp
from kalmanbt.feeds._staleness import bars_behind
from kalmanbt.filters._stream import ratio_names
from kalmanbt.reports._content import Record, Section, market_record
from kalmanbt.reports._format import Table, number
from kalmanbt.reports._report import Report
from kalmanbt.rules._sizing import target_shares
from kalmanbt.settings._commands import Settings

_ONE_SIDED = "The hedge ratio is not positive, so this position is all on one side, and unhedged."
_CERTAIN = ("Market", "Close")
_SIDES = {1: "long", 0: "flat", -1: "short"}


def _staleness(market: Market) -> tuple[int, bool]:
    """How many newer bars should exist, and whether a holiday or a late quote cannot explain it."""
    offsets = market.utc_offsets
    offset = None if offsets is None else pd.Timedelta(days=offsets[-1]).round("s")
    behind = bars_behind(market.index, market.frequency, pd.Timestamp.now("UTC"), offset)
    return behind, behind > (market.frequency.days_apart <= 1)


def _action(before: float, now: float) -> str:
    if before == now:
        return "hold" if now else "stay flat"
    if before * now:
        return "resize" if before * now > 0 else "reverse"
    return "enter" if now else "exit"


def _readings(market: Market, last: pd.Series) -> tuple[dict[str, float], str]:
    """The indicators' last values, by their names in JSON and as text."""
    hedges = market.symbols[1:]
    ratios = zip(ratio_names(len(market.symbols)), hedges, strict=False)
    labels = {line: "hedge ratio" + f" of {symbol}" * (len(hedges) > 1) for line, symbol in ratios}
    labels |= {"zscore": "z-score", "estimate": "estimate"}
    lines = {line: float(last[line]) for line in labels if line in last}
    text = ", ".join(f"{labels[line]} {number(value, 4)}" for line, value in lines.items())
    return {"z_score" if line == "zscore" else line: value for line, value in lines.items()}, text


def _decided(market: Market, result: Result, books: Books) -> tuple[Floats, PerLeg]:
    """Each bar's signal and the last weights. A `bt.Strategy` shows them by what it holds.

    Its signal is its gross exposure, signed as its first holding is. Market orders count from the
    bar on which they were given.
    """
    if books.recording is not None:
        return result.bars["signal"].to_numpy(), tuple(result.weights.iloc[-1])
    shares = result.positions.to_numpy().copy()
    for order in books.pending:
        shares[-1, order.leg] += order.shares * (order.kind in _CERTAIN)
    shares[-1] *= np.abs(shares[-1]) > 1e-9 * np.abs(shares).max(axis=0)
    values = shares * market.close.T
    leading = np.take_along_axis(values, (values != 0).argmax(axis=1)[:, np.newaxis], axis=1)[:, 0]
    gross = np.sign(leading) * np.abs(values).sum(axis=1)
    signals = gross / np.maximum(result.bars["equity"].to_numpy(), 1e-300)
    if len(shares) > 1 and np.array_equal(shares[-1], shares[-2]):
        signals[-2] = signals[-1]  # Prices moved, and it did nothing.
    return signals, tuple(values[-1] / (gross[-1] or 1.0))


def _standing_orders(market: Market, books: Books) -> list[str]:
    standing = [spelled(order, market) for order in books.pending if order.kind not in _CERTAIN]
    return [f"It also has orders standing, for its own holdings: {listing(standing)}."] * bool(
        standing
    )


def signal_report(
    market: Market, result: Result, books: Books, settings: Settings, notes: Sequence[str]
) -> Report:
    (signals, weights), date = _decided(market, result, books), stamp(market.index[-1])
    before, held = np.r_[0.0, signals][-2:].tolist()
    # A feed that is only read has no weight, whatever its value.
    closes, cash = tuple(market.close[: len(weights), -1].tolist()), books.account.cash
    prices = tuple(close or 1.0 for close in closes)
    targets = target_shares(held * cash, weights, prices, settings.account.whole_shares)
    symbols = market.symbols[: len(weights)]
    shares = {name: float(size) + 0.0 for name, size in zip(symbols, targets, strict=True)}
    since = stamp(market.index[np.flatnonzero(np.diff(np.sign(signals), prepend=np.nan))[-1]])
    side, action = _SIDES[int(np.sign(held))], _action(before, held)
    behind, stale = _staleness(market)
    lines, readings = _readings(market, result.bars.iloc[-1])
    decision = {
        "date": date,
        "method": result.method,
        "side": side,
        "signal": held,
        "action": action,
        "since": since,
        **lines,
    }
    position = pd.DataFrame({"shares": targets, "close": closes}, symbols) + 0.0
    position["value"] = position["shares"] * position["close"]
    rows = [
        [s, number(r.shares, 4), f"{r.close:.8g}", number(r.value, 2)]
        for s, r in position.iterrows()
    ]
    table = Table(f"Position for {cash:,.0f} of cash", ["Symbol", "Shares", "Close", "Value"], rows)
    warning = (
        f"The data is stale: its last bar is {date}, and about {behind:,} should have come since. "
        "Update the file, or run online."
    )
    return Report(
        command="signal",
        title=f"Signal: {result.method} on {market.name}",
        context=[market.describe()],
        verdict=[
            f"After the bar of {date}: {side} ({action}), since {since}"
            + f"; {readings}" * bool(readings)
            + "."
        ],
        notes=[
            *[warning] * stale,
            *[_ONE_SIDED]
            * bool(held and books.recording and len(weights) > 1 and min(weights) >= 0),
            *_standing_orders(market, books),
            *market.notes,
            *result.notes,
            *notes,
        ],
        _tables=lambda: {
            "summary": pd.DataFrame([decision]),
            "position": position.rename_axis("symbol"),
        },
        results=[result],
        _sections=[Section("Position", tables=[table], in_terminal=True)],
        _json=decision
        | {
            "symbols": market.symbols,
            "shares": shares,
            "cash": cash,
            "stale": stale,
            "bars_behind": behind,
        },
        _record=Record(settings=settings.values(), data=[market_record(market)]),
    )
