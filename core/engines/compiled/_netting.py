"""Any number of sleeves in the compiled account: size each on its slot, and net their shares."""

from typing import NamedTuple

import numpy as np

from kalmanbt.account import allocate_moments, booking_bars, position_size, target_shares
from kalmanbt.engines.compiled._account import (
    AccountInputs,
    Balance,
    accrues,
    bar_inputs,
    enters,
    mark_to_market,
    settle,
    valuation_at_peak,
)
from kalmanbt.engines.compiled._stretches import Stretches
from kalmanbt.feeds import Market
from kalmanbt.numerics import Floats, Ints, PerLeg, column, formula, kernel
from kalmanbt.rules import ThresholdRuleWithStops, own_equity, rule_step
from kalmanbt.settings import AccountSettings


class _LoopState(NamedTuple):
    """A row for each stretch. `places` is the next one that it will read.

    `active` lists those that have opened and not ended. `wanted` is (bar, symbol): the sleeves' net
    shares, with a last row of zeros. `booked` is from `booking_bars`, and `filled` has the last bar
    whose order each symbol has had booked.
    """

    active: Ints
    places: Ints
    signals: Floats
    shares: Floats
    equities: Floats
    profits: Floats
    rules: Floats
    wanted: Floats
    booked: Ints
    filled: Ints
    moments: Floats


class NettedRun(NamedTuple):
    """What an account of sleeves did. After ruin, `equity` and `targets` stay as they were.

    `targets` are (bar, symbol), the shares held once each bar's orders are booked, and `entries`
    counts the trades that those orders open. `decisions` has a row for each time that a sleeve
    was sized or closed: the bar, its stretch, its signal and its shares. `wanted` is as in
    `_Running`.
    """

    equity: Floats
    targets: Floats
    entries: Floats
    decisions: Floats
    wanted: Floats
    last_bar: int = 0
    trades: float = 0.0
    costs_paid: float = 0.0


@formula
def _mark(
    legs: Ints,
    running: _LoopState,
    count: int,
    closes: Floats,
    equity: Floats,
    bar: int,
    slots: int,
) -> None:
    """Follow each sleeve's own equity, for its stop-loss."""
    total = 0.0
    for at in running.active[:count]:
        profit = 0.0
        for leg, symbol in enumerate(legs[at]):
            profit += running.shares[at, leg] * (closes[symbol, bar] - closes[symbol, bar - 1])
        running.profits[at], total = profit, total + profit
    for at in running.active[:count]:
        before, profit = running.equities[at], running.profits[at]
        running.equities[at] = own_equity(
            before, profit, total, equity[bar], equity[bar - 1], slots
        )


@formula
def _signal(running: _LoopState, at: int, value: float) -> float:
    r = running.rules[at]
    if r[0] == 0:
        return value
    before = ThresholdRuleWithStops(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8])
    rule = rule_step(before, value, running.equities[at], True)
    for field in range(len(rule)):
        r[field] = rule[field]
    return rule.signal


@formula
def _resized(
    like: PerLeg,
    stretches: Stretches,
    running: _LoopState,
    at: int,
    terms: AccountInputs,
    slot: float,
    bar: int,
) -> bool:
    """Take a stretch through a bar, with `slot` of equity. Say whether it was sized or closed."""
    place, signal, shares = running.places[at], 0.0, like
    if bar < stretches.ends[at]:
        if place == stretches.stops[at] or stretches.bars[place] != bar:
            return False
        signal, running.places[at] = _signal(running, at, stretches.values[place]), place + 1
        if signal == running.signals[at] and not stretches.rehedges[place]:
            return False
        weights, origin = column(stretches.weights, place, like), stretches.origins[at]
        size = position_size(
            terms.sizing, weights, stretches.closes, origin, place, running.moments
        )
        closes = column(stretches.closes, place, like)
        shares = target_shares(signal * slot * size, weights, closes, terms.whole_shares)
    running.signals[at] = signal
    for leg in range(len(like)):
        running.shares[at, leg] = shares[leg]
    return True


@formula
def _due(running: _LoopState, symbol: int, bar: int) -> int:
    return int(running.booked[min(symbol, len(running.booked) - 1), bar])


@formula
def _book(running: _LoopState, targets: Floats, bar: int) -> bool:
    """Say whether any symbol's shares change."""
    trades = False
    for symbol in range(targets.shape[1]):
        filled = running.filled[symbol]
        while _due(running, symbol, filled + 1) <= bar:
            filled += 1
        running.filled[symbol], targets[bar, symbol] = filled, running.wanted[filled, symbol]
        trades |= targets[bar, symbol] != targets[bar - 1, symbol]
    return trades


@kernel
def _run(
    like: PerLeg,
    stretches: Stretches,
    running: _LoopState,
    terms: AccountInputs,
    balance: Balance,
    slots: int,
    first_bar: int,
    out: NettedRun,
) -> tuple[int, int, Balance]:
    """Fill `out`. Return the last bar run, the number of decisions and the final balance."""
    equity, targets, active = out.equity, out.targets, running.active
    value, count, begun, logged = valuation_at_peak(balance.cash, 0.0, 0.0), 0, 0, 0
    has_stops = False
    for at in range(len(active)):
        has_stops |= running.rules[at, 0] != 0
    for bar in range(first_bar, len(equity)):
        if bar > first_bar:
            now = bar_inputs(terms, bar)
            if _book(running, targets, bar) or out.entries[bar] or accrues(now):
                held, entries = targets[bar - 1], out.entries[bar]
                balance = settle(balance, held, targets[bar], now, entries, True)
            value = mark_to_market(value, balance.cash, targets[bar], terms.closes[:, bar], 0.0)
            equity[bar] = value.equity
            if value.equity <= 0:
                return bar, logged, balance
            if has_stops:
                _mark(stretches.legs, running, count, terms.closes, equity, bar, slots)
        while begun < len(active) and stretches.opens[begun] <= bar:
            active[count], count, begun = begun, count + 1, begun + 1
        kept = 0
        for at in active[:count]:
            shares, first = running.shares[at], running.shares[at, 0]
            if _resized(like, stretches, running, at, terms, value.equity / slots, bar):
                out.entries[_due(running, stretches.legs[at, 0], bar)] += enters(first, shares[0])
                row, logged = out.decisions[logged], logged + 1
                row[0], row[1], row[2] = bar, at, running.signals[at]
                for leg in range(len(like)):
                    row[3 + leg] = shares[leg]
            for leg in range(len(like)):
                running.wanted[bar, stretches.legs[at, leg]] += shares[leg]
            if bar < stretches.ends[at]:
                active[kept], kept = at, kept + 1
        count = kept
    return len(equity) - 1, logged, balance


def run_netted(
    market: Market,
    stretches: Stretches | None,
    account: AccountSettings,
    slots: int,
    first_bar: int,
) -> NettedRun:
    bars, booked = len(market), len(market) + 2 + account.delay
    targets = np.zeros((bars, len(market.symbols)))
    equity, wanted = np.full(bars, account.cash), np.zeros((bars + 1, len(market.symbols)))
    out = NettedRun(equity, targets, np.zeros(booked), np.empty((0, 4)), wanted, bars - 1)
    if stretches is None:
        return out
    count, width = stretches.legs.shape
    out = out._replace(decisions=np.empty((len(stretches.bars) + count, 3 + width)))
    running = _LoopState(
        np.empty(count, np.int64),
        stretches.starts.copy(),
        np.zeros(count),
        np.zeros((count, width)),
        np.ones(count),
        np.zeros(count),
        stretches.rules.copy(),
        wanted,
        booking_bars(account, market),
        np.full(len(market.symbols), -1),
        allocate_moments(width),
    )
    terms, like = AccountInputs.of(account, market), (0.0,) * width
    last, logged, end = _run(
        like, stretches, running, terms, Balance.of(account), slots, first_bar, out
    )
    out.equity[last:], targets[last:] = out.equity[last], targets[last]
    return NettedRun(*out[:3], out.decisions[:logged], wanted, last, end.trades, end.costs_paid)
