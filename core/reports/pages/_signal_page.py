"""The report of `signal`: the position to hold after the last bar, and the orders to get there."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanbt import join_names
from kalmanbt.account import VOLATILITY_BARS, account_sizing, position_stake, target_shares
from kalmanbt.engines import Result
from kalmanbt.engines.books import Books, Recording, describe_order
from kalmanbt.feeds import LastBarTiming, Market, format_moment
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.reports._content import Record, Section, market_record
from kalmanbt.reports._format import Table, number
from kalmanbt.reports._orders import MARKET_ORDER_KINDS, Orders, wanted_shares
from kalmanbt.reports._report import Report
from kalmanbt.rules import ratio_names
from kalmanbt.settings import Settings

_ONE_SIDED = "The hedge ratio is not positive, so this position is all on one side, and unhedged."
_STALE_ADVICE = (
    "Update the file, or run online. `kalmanbt journal` withholds its orders on stale data."
)
_SIDES = {1: "long", 0: "flat", -1: "short"}
# A ruined account's equity counts as this, so that nothing is divided by zero.
_MIN_EQUITY = 1e-300
_MAX_SLEEVES_LISTED = 30


class LiveBacktest(NamedTuple):
    """A backtest that was run up to the latest bar, so that its last decision can be traded.

    Attributes:
        timing: Whether the last bar is stale, unfinished or in the future.
        doubts: Reasons not to act on the decision, as sentences.
        is_repeat: Whether one leg's late prices hide a newer bar, so that the orders of this bar
            were due on an earlier evening.
    """

    market: Market
    result: Result
    books: Books
    notes: Sequence[str]
    timing: LastBarTiming
    doubts: Sequence[str]
    is_repeat: bool


class _Decision(NamedTuple):
    """What a backtest decided on its last bar.

    Attributes:
        sentence: The decision in words, for the verdict.
        facts: The same for `--json` and the summary table.
        shares: By symbol, the position if it were opened at the last close with the starting cash.
        notes: Warnings about that position.
    """

    sentence: str
    facts: dict[str, object]
    shares: dict[str, float]
    notes: list[str]


def _side(signal: float) -> str:
    return _SIDES[int(np.sign(signal))]


def _action(before: float, now: float) -> str:
    """Name the step from one signal to the next, such as "enter", "hold" or "reverse"."""
    if before == now:
        return "hold" if now else "stay flat"
    if before * now:
        return "resize" if before * now > 0 else "reverse"
    return "enter" if now else "exit"


def _indicator_readings(market: Market, last_bar: pd.Series) -> tuple[dict[str, float], str]:
    """Return the indicators' values on the last bar, both by their JSON keys and as a phrase."""
    hedges = market.symbols[1:]
    labels = {}
    for line, symbol in zip(ratio_names(len(market.symbols)), hedges, strict=False):
        labels[line] = f"hedge ratio of {symbol}" if len(hedges) > 1 else "hedge ratio"
    labels |= {"zscore": "z-score", "score": "score", "estimate": "estimate"}

    values = {line: float(last_bar[line]) for line in labels if line in last_bar}
    by_key = {"z_score" if line == "zscore" else line: value for line, value in values.items()}
    phrase = ", ".join(f"{labels[line]} {number(value, 4)}" for line, value in values.items())
    return by_key, phrase


def _signals_and_weights(market: Market, result: Result, books: Books) -> tuple[Floats, PerLeg]:
    """Return a backtest's signal on each bar, and its legs' weights on the last.

    A user's `bt.Strategy` records neither, so they are inferred from what it holds. Its signal is
    its gross exposure, signed as its first holding is. Market orders count from the bar on which
    they were given.
    """
    if books.recording is not None:
        return result.bars["signal"].to_numpy(), tuple(result.weights.iloc[-1])

    shares = result.positions.to_numpy().copy()  # Shape (bars, legs).
    _, wanted_now = wanted_shares(market, books)
    shares[-1] = wanted_now
    values = shares * market.close.T

    first_held_leg = (values != 0).argmax(axis=1)
    first_holding = np.take_along_axis(values, first_held_leg[:, np.newaxis], axis=1)[:, 0]
    signed_gross = np.sign(first_holding) * np.abs(values).sum(axis=1)
    signals = signed_gross / np.maximum(result.bars["equity"].to_numpy(), _MIN_EQUITY)
    if len(shares) > 1 and np.array_equal(shares[-1], shares[-2]):
        signals[-2] = signals[-1]  # Only prices moved, so this is no resizing.
    return signals, tuple(values[-1] / (signed_gross[-1] or 1.0))


def _opening_shares(
    backtest: LiveBacktest,
    signal: float,
    weights: PerLeg,
    legs: Sequence[int],
    slots: int,
    whole_shares: bool,
) -> PerLeg:
    """Size a position opened at the last close, on one of `slots` equal parts of the starting cash.

    Returns:
        The shares of each of `legs`, which are indices of the market's symbols.
    """
    market = backtest.market
    account = backtest.books.account
    recent_bars = market.shared_bars(legs)[-VOLATILITY_BARS - 1 :]
    recent_closes = market.close[:, recent_bars][list(legs)]
    sizing = account_sizing(account, market)
    stake = position_stake(sizing, signal, account.cash / slots, weights, lambda: recent_closes)

    # A feed that is only read may close at zero. It has no weight, so any other price will do.
    prices = tuple(close or 1.0 for close in market.close[list(legs), -1].tolist())
    return target_shares(stake, weights, prices, whole_shares)


def _single_decision(backtest: LiveBacktest, whole_shares: bool) -> _Decision:
    """Describe the last decision of a backtest with one signal: one sleeve, or a `bt.Strategy`."""
    market = backtest.market
    signals, weights = _signals_and_weights(market, backtest.result, backtest.books)
    previous, signal = np.r_[0.0, signals][-2:].tolist()
    side = _side(signal)
    action = _action(previous, signal)
    # The first bar counts as a change of side.
    side_changes = np.flatnonzero(np.diff(np.sign(signals), prepend=np.nan))
    since = format_moment(market.index[side_changes[-1]])

    readings, readings_text = _indicator_readings(market, backtest.result.bars.iloc[-1])
    sentence = f"{side} ({action}), since {since}"
    if readings_text:
        sentence += f"; {readings_text}"

    legs = range(len(weights))
    shares = _opening_shares(backtest, signal, weights, legs, slots=1, whole_shares=whole_shares)
    is_meant_to_hedge = backtest.books.recording is not None and len(weights) > 1
    return _Decision(
        sentence=sentence,
        facts={"side": side, "signal": signal, "action": action, "since": since, **readings},
        shares=dict(zip(market.symbols, shares, strict=False)),
        notes=[_ONE_SIDED] if signal and is_meant_to_hedge and min(weights) >= 0 else [],
    )


def _portfolio_decision(
    backtest: LiveBacktest, recording: Recording, whole_shares: bool
) -> _Decision:
    """Describe a portfolio's last decision: each open sleeve's side, and their shares netted."""
    sides = {}
    net_shares: dict[str, float] = {}
    for sleeve in recording.sleeves or ():
        if not sleeve.signal:
            continue
        symbols = [backtest.market.symbols[leg] for leg in sleeve.legs]
        sides["/".join(symbols)] = _side(sleeve.signal)
        sleeve_shares = _opening_shares(
            backtest, sleeve.signal, sleeve.weights, sleeve.legs, recording.slots, whole_shares
        )
        for symbol, shares in zip(symbols, sleeve_shares, strict=True):
            net_shares[symbol] = net_shares.get(symbol, 0.0) + shares

    positions = join_names((f"{side} {name}" for name, side in sides.items()), _MAX_SLEEVES_LISTED)
    return _Decision(positions or "all in cash", {"sleeves": sides}, net_shares, notes=[])


def _order_warnings(market: Market, books: Books, orders: Orders) -> Iterator[str]:
    """Warn of listed symbols that lack a price on the last bar, and of standing limits or stops."""
    if market.present is not None:
        unpriced = join_names(
            symbol
            for symbol, is_priced in zip(market.symbols, market.present[:, -1], strict=True)
            if symbol in orders.table.index and not is_priced
        )
        if unpriced:
            yield f"No price on the last bar for {unpriced}: its close is an earlier one."

    standing = join_names(
        describe_order(order, market)
        for order in books.pending
        if order.order_type not in MARKET_ORDER_KINDS
    )
    if standing:
        yield f"The strategy also has orders standing, for its own holdings: {standing}."


def _all_notes(backtest: LiveBacktest, decision: _Decision, orders: Orders) -> list[str]:
    """Gather a signal's notes. The reasons not to act on it come first."""
    stale = backtest.timing.stale
    return [
        *([f"{stale} {_STALE_ADVICE}"] if stale else []),
        *backtest.doubts,
        *orders.notes,
        *decision.notes,
        *_order_warnings(backtest.market, backtest.books, orders),
        *backtest.market.notes,
        *backtest.result.notes,
        *backtest.notes,
    ]


def _position_frame(market: Market, shares: Mapping[str, float]) -> pd.DataFrame:
    """Tabulate the `shares`, last `close` and `value` of each symbol of a position."""
    closes = pd.Series(market.close[:, -1], market.symbols)[list(shares)]
    position = pd.DataFrame({"shares": pd.Series(shares, dtype=float), "close": closes})
    position["value"] = position["shares"] * position["close"] + 0.0
    return position


def _position_table(position: pd.DataFrame, cash: float) -> Table:
    """Make the table that users read of a position opened with `cash` at the last close."""
    rows = [
        [symbol, number(row.shares, 4), f"{row.close:.8g}", number(row.value, 2)]
        for symbol, row in position.iterrows()
    ]
    return Table(f"Position for {cash:,.0f} of cash", ["Symbol", "Shares", "Close", "Value"], rows)


def signal_report(
    backtest: LiveBacktest, holdings: Mapping[str, float] | None, settings: Settings
) -> Report:
    """Make the report of `signal`: a backtest's last decision, and the orders that follow it.

    The orders lead from the user's `holdings`, or without them from the backtest's a bar earlier.
    """
    market = backtest.market
    result = backtest.result
    books = backtest.books
    whole_shares = settings.account.whole_shares
    if books.recording is not None and books.recording.sleeves is not None:
        is_portfolio = True
        decision = _portfolio_decision(backtest, books.recording, whole_shares)
    else:
        is_portfolio = False
        decision = _single_decision(backtest, whole_shares)

    orders = Orders.from_backtest(market, books, holdings)
    if backtest.is_repeat and holdings is None:
        orders = orders.as_already_placed()
    # Adding zero turns -0.0 into 0.0.
    shares = {symbol: float(size) + 0.0 for symbol, size in decision.shares.items()}
    position = _position_frame(market, shares)

    date = format_moment(market.index[-1])
    start_date = format_moment(result.equity.index[0])
    cash = books.account.cash
    equity = float(books.equity[-1])
    facts = {"date": date, "method": result.method, **decision.facts}
    prints_position = holdings is None and not is_portfolio
    return Report(
        command="signal",
        title=f"Signal: {result.method} on {market.name}",
        context=[market.describe()],
        verdict=[
            f"After the bar of {date}: {decision.sentence}.",
            f"The account began on {start_date} with {cash:,.0f}, and has {equity:,.0f}.",
        ],
        notes=_all_notes(backtest, decision, orders),
        _tables=lambda: {
            "summary": pd.DataFrame([facts]),
            "position": position.rename_axis("symbol"),
            "target": orders.frame("target"),
            "orders": orders.frame("order"),
        },
        results=[result],
        _sections=[
            Section(
                "Orders", tables=[orders.display_table("The backtest's account")], in_terminal=True
            ),
            Section(
                "Position", tables=[_position_table(position, cash)], in_terminal=prints_position
            ),
        ],
        _json={
            **facts,
            "symbols": market.symbols,
            "shares": shares,
            "cash": cash,
            "equity": equity,
            "target": orders.shares("target"),
            "orders": orders.shares("order"),
            "left_alone": orders.others,
            "stale": bool(backtest.timing.stale),
            "bars_behind": backtest.timing.behind,
            "doubts": backtest.doubts,
        },
        _record=Record(settings=settings.values(), data=[market_record(market)]),
    )
