"""The report of `signal`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import listing
from kalmanbt.account import VOLATILITY_BARS, sizing_of, stake_of, target_shares
from kalmanbt.engines import Result
from kalmanbt.engines.books import Books, Recording, spelled
from kalmanbt.feeds import Market, Timing, stamp
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.reports._content import Record, Section, market_record
from kalmanbt.reports._format import Table, number
from kalmanbt.reports._orders import CERTAIN, Orders, ordered_shares
from kalmanbt.reports._report import Report
from kalmanbt.rules import ratio_names
from kalmanbt.settings import Settings

_ONE_SIDED = "The hedge ratio is not positive, so this position is all on one side, and unhedged."
_ON_STALE = "Update the file, or run online. `kalmanbt journal` withholds its orders on stale data."
_SIDES = {1: "long", 0: "flat", -1: "short"}


class Followed(NamedTuple):
    """`doubts` are reasons not to act on it. It `is_repeat` if a late leg hides a newer bar."""

    market: Market
    result: Result
    books: Books
    notes: Sequence[str]
    timing: Timing
    doubts: Sequence[str]
    is_repeat: bool


class _Decision(NamedTuple):
    """`shares` is the position opened at the last close with the starting cash."""

    sentence: str
    facts: dict[str, object]
    shares: dict[str, float]
    notes: list[str]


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
    labels = {
        line: f"hedge ratio of {symbol}" if hedges[1:] else "hedge ratio" for line, symbol in ratios
    }
    labels |= {"zscore": "z-score", "score": "score", "estimate": "estimate"}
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
    shares[-1] = ordered_shares(market, books)[1]
    values = shares * market.close.T
    leading = np.take_along_axis(values, (values != 0).argmax(axis=1)[:, np.newaxis], axis=1)[:, 0]
    gross = np.sign(leading) * np.abs(values).sum(axis=1)
    signals = gross / np.maximum(result.bars["equity"].to_numpy(), 1e-300)
    if len(shares) > 1 and np.array_equal(shares[-1], shares[-2]):
        signals[-2] = signals[-1]  # Prices moved, and it did nothing.
    return signals, tuple(values[-1] / (gross[-1] or 1.0))


def _opened(
    backtest: Followed, signal: float, weights: PerLeg, legs: Sequence[int], slots: int, whole: bool
) -> PerLeg:
    """The shares of a position opened at the last close, on one slot of the starting cash."""
    market, account = backtest.market, backtest.books.account
    closes = market.close[:, market.shared_bars(legs)[-VOLATILITY_BARS - 1 :]][list(legs)]
    sizing = sizing_of(account, market)
    stake = stake_of(sizing, signal, account.cash / slots, weights, lambda: closes)
    # A feed that is only read has no weight, whatever its value.
    prices = tuple(close or 1.0 for close in market.close[list(legs), -1].tolist())
    return target_shares(stake, weights, prices, whole)


def _single(backtest: Followed, whole_shares: bool) -> _Decision:
    market, result, books, *_ = backtest
    signals, weights = _decided(market, result, books)
    before, held = np.r_[0.0, signals][-2:].tolist()
    targets = _opened(backtest, held, weights, range(len(weights)), 1, whole_shares)
    since = stamp(market.index[np.flatnonzero(np.diff(np.sign(signals), prepend=np.nan))[-1]])
    side, action = _SIDES[int(np.sign(held))], _action(before, held)
    lines, readings = _readings(market, result.bars.iloc[-1])
    return _Decision(
        f"{side} ({action}), since {since}" + (f"; {readings}" if readings else ""),
        {"side": side, "signal": held, "action": action, "since": since, **lines},
        dict(zip(market.symbols, targets, strict=False)),
        [_ONE_SIDED] if held and books.recording and weights[1:] and min(weights) >= 0 else [],
    )


def _of_sleeves(backtest: Followed, recording: Recording, whole_shares: bool) -> _Decision:
    market, shares, sides = backtest.market, dict[str, float](), {}
    for sleeve in (sleeve for sleeve in recording.sleeves or () if sleeve.signal):
        symbols = [market.symbols[leg] for leg in sleeve.legs]
        sides["/".join(symbols)] = _SIDES[int(np.sign(sleeve.signal))]
        own = _opened(
            backtest, sleeve.signal, sleeve.weights, sleeve.legs, recording.slots, whole_shares
        )
        shares |= {s: shares.get(s, 0.0) + size for s, size in zip(symbols, own, strict=True)}
    sentence = listing((f"{side} {name}" for name, side in sides.items()), 30) or "all in cash"
    return _Decision(sentence, {"sleeves": sides}, shares, [])


def _warnings(market: Market, books: Books, orders: Orders) -> Iterator[str]:
    current = (
        [] if market.present is None else zip(market.symbols, market.present[:, -1], strict=True)
    )
    if old := listing(s for s, is_priced in current if s in orders.table.index and not is_priced):
        yield f"No price on the last bar for {old}: its close is an earlier one."
    if standing := listing(spelled(o, market) for o in books.pending if o.kind not in CERTAIN):
        yield f"It also has orders standing, for its own holdings: {standing}."


def signal_report(
    backtest: Followed, holdings: Mapping[str, float] | None, settings: Settings
) -> Report:
    market, result, books, notes, timing, doubts, is_repeat = backtest
    sleeves = None if books.recording is None else books.recording.sleeves
    whole = settings.account.whole_shares
    if books.recording is None or sleeves is None:
        decision = _single(backtest, whole)
    else:
        decision = _of_sleeves(backtest, books.recording, whole)
    orders = Orders.of(market, books, holdings)
    orders = orders.as_given() if is_repeat and holdings is None else orders
    date, cash = stamp(market.index[-1]), books.account.cash
    facts = {"date": date, "method": result.method, **decision.facts}
    shares = {symbol: float(size) + 0.0 for symbol, size in decision.shares.items()}
    closes = pd.Series(market.close[:, -1], market.symbols)[list(shares)]
    position = pd.DataFrame({"shares": pd.Series(shares, dtype=float), "close": closes})
    position["value"] = position["shares"] * position["close"] + 0.0
    rows = [
        [s, number(r.shares, 4), f"{r.close:.8g}", number(r.value, 2)]
        for s, r in position.iterrows()
    ]
    fresh = Table(f"Position for {cash:,.0f} of cash", ["Symbol", "Shares", "Close", "Value"], rows)
    equity, began = float(books.equity[-1]), stamp(result.equity.index[0])
    account = f"The account began on {began} with {cash:,.0f}, and has {equity:,.0f}."
    return Report(
        command="signal",
        title=f"Signal: {result.method} on {market.name}",
        context=[market.describe()],
        verdict=[f"After the bar of {date}: {decision.sentence}.", account],
        notes=[
            *([f"{timing.stale} {_ON_STALE}"] if timing.stale else []),
            *doubts,
            *orders.notes,
            *decision.notes,
            *_warnings(market, books, orders),
            *market.notes,
            *result.notes,
            *notes,
        ],
        _tables=lambda: {
            "summary": pd.DataFrame([facts]),
            "position": position.rename_axis("symbol"),
            "target": orders.frame("target"),
            "orders": orders.frame("order"),
        },
        results=[result],
        _sections=[
            Section("Orders", tables=[orders.shown("The backtest's account")], in_terminal=True),
            Section("Position", tables=[fresh], in_terminal=holdings is None and sleeves is None),
        ],
        _json=facts
        | {"symbols": market.symbols, "shares": shares, "cash": cash, "equity": equity}
        | {"target": orders.shares("target"), "orders": orders.shares("order")}
        | {"left_alone": orders.others, "stale": bool(timing.stale)}
        | {"bars_behind": timing.behind, "doubts": doubts},
        _record=Record(settings=settings.values(), data=[market_record(market)]),
    )
