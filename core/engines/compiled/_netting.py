"""Run many sleeves in the compiled account: size each on its slot, and net their shares."""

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
from kalmanbt.rules import ThresholdRuleWithStops, rule_step, sleeve_equity
from kalmanbt.settings import AccountSettings

# The columns of `NettedRun.decisions`. The shares take one for each leg, from DECISION_SHARES on.
DECISION_BAR = 0
DECISION_STRETCH = 1
DECISION_SIGNAL = 2
DECISION_SHARES = 3

# A rule's first field. It is zero in the row of a stretch whose signals were precomputed.
_THRESHOLD = 0


class _LoopState(NamedTuple):
    """The arrays that the netting loop works on. Those from `cursors` to `rules` are by stretch.

    Attributes:
        active: Its first items number the stretches that have opened and not ended.
        cursors: The next column of `Stretches` that it will read.
        signals: Its current signal.
        shares: The shares that it wants of each leg.
        equities: Its equity index, which a stop-loss watches.
        profits: Its profit on the latest bar.
        rules: The state of its rule, if that has a stop-loss.
        wanted: As in `NettedRun`.
        booked: From `booking_bars`, the bar on which the order of each bar is booked.
        last_filled: For each symbol, the last bar whose order has been booked, or -1.
        moments: Scratch space for a volatility target.
    """

    active: Ints
    cursors: Ints
    signals: Floats
    shares: Floats
    equities: Floats
    profits: Floats
    rules: Floats
    wanted: Floats
    booked: Ints
    last_filled: Ints
    moments: Floats


class NettedRun(NamedTuple):
    """What an account of sleeves did. After ruin, `equity` and `holdings` stay as they were.

    Attributes:
        equity: The account's value on each bar.
        holdings: As (bar, symbol), the shares held once each bar's orders are booked.
        new_trades: For each bar, how many trades those orders open.
        decisions: A row for each time that a sleeve was sized or closed: the bar, its stretch, its
            signal and its shares.
        wanted: As (bar, symbol), the net shares that the sleeves want after each bar. A last row of
            zeros serves as bar -1.
        last_bar: The last bar that was run.
        trades: How many trades the sleeves opened.
        costs_paid: The commission, slippage and borrow fees, in cash.
    """

    equity: Floats
    holdings: Floats
    new_trades: Floats
    decisions: Floats
    wanted: Floats
    last_bar: int = 0
    trades: float = 0.0
    costs_paid: float = 0.0


@formula
def _update_sleeve_equities(
    legs: Ints,
    state: _LoopState,
    active_count: int,
    closes: Floats,
    equity: Floats,
    bar: int,
    slots: int,
) -> None:
    """Advance each active stretch's equity index by one bar, for its stop-loss."""
    total_profit = 0.0
    for stretch in state.active[:active_count]:
        profit = 0.0
        for leg, symbol in enumerate(legs[stretch]):
            profit += state.shares[stretch, leg] * (closes[symbol, bar] - closes[symbol, bar - 1])
        state.profits[stretch] = profit
        total_profit = total_profit + profit

    for stretch in state.active[:active_count]:
        previous = state.equities[stretch]
        profit = state.profits[stretch]
        state.equities[stretch] = sleeve_equity(
            previous, profit, total_profit, equity[bar], equity[bar - 1], slots
        )


@formula
def _next_signal(state: _LoopState, stretch: int, value: float) -> float:
    """Return a sleeve's signal for this bar, in one of its stretches (see `Stretches`).

    If the rule has a stop-loss, `value` is a score, on which the rule is stepped. Otherwise `value`
    is the signal, which was worked out beforehand.
    """
    row = state.rules[stretch]
    if row[_THRESHOLD] == 0:
        return value

    last_rule = ThresholdRuleWithStops(
        row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8]
    )
    rule = rule_step(last_rule, value, state.equities[stretch], True)
    for field in range(len(rule)):
        row[field] = rule[field]
    return rule.signal


@formula
def _step_stretch(
    zeros: PerLeg,
    stretches: Stretches,
    state: _LoopState,
    stretch: int,
    account: AccountInputs,
    slot_equity: float,
    bar: int,
) -> bool:
    """Take a stretch through one bar, and return whether it was sized afresh or closed.

    `zeros` has a zero for each leg. At its end bar, a stretch goes flat.
    """
    cursor = state.cursors[stretch]
    signal = 0.0
    shares = zeros
    if bar < stretches.end_bars[stretch]:
        if cursor == stretches.stops[stretch] or stretches.bars[cursor] != bar:
            return False  # Some leg has no price on this bar.
        signal = _next_signal(state, stretch, stretches.values[cursor])
        state.cursors[stretch] = cursor + 1
        if signal == state.signals[stretch] and not stretches.rehedges[cursor]:
            return False

        weights = column(stretches.weights, cursor, zeros)
        origin = stretches.origins[stretch]
        size = position_size(
            account.sizing, weights, stretches.closes, origin, cursor, state.moments
        )
        closes = column(stretches.closes, cursor, zeros)
        shares = target_shares(signal * slot_equity * size, weights, closes, account.whole_shares)

    state.signals[stretch] = signal
    for leg in range(len(zeros)):
        state.shares[stretch, leg] = shares[leg]
    return True


@formula
def _due_bar(state: _LoopState, symbol: int, bar: int) -> int:
    """Return the bar on which a symbol's order of `bar` is booked."""
    row = min(symbol, len(state.booked) - 1)  # There may be one row for all symbols.
    return int(state.booked[row, bar])


@formula
def _book_due_orders(state: _LoopState, holdings: Floats, bar: int) -> bool:
    """Set a bar's holdings to the latest shares whose orders are due. Return whether any change."""
    has_fills = False
    for symbol in range(holdings.shape[1]):
        order_bar = state.last_filled[symbol]
        while _due_bar(state, symbol, order_bar + 1) <= bar:
            order_bar += 1
        state.last_filled[symbol] = order_bar
        holdings[bar, symbol] = state.wanted[order_bar, symbol]
        has_fills |= holdings[bar, symbol] != holdings[bar - 1, symbol]
    return has_fills


@kernel
def _run_bars(
    zeros: PerLeg,
    stretches: Stretches,
    state: _LoopState,
    account: AccountInputs,
    balance: Balance,
    slots: int,
    first_bar: int,
    out: NettedRun,
) -> tuple[int, int, Balance]:
    """Run the account until the last bar or ruin, and write its history to the arrays of `out`.

    It returns the last bar run, the number of decisions and the final balance.
    """
    equity = out.equity
    holdings = out.holdings
    active = state.active
    valuation = valuation_at_peak(balance.cash, 0.0, 0.0)
    active_count = 0
    next_stretch = 0
    decision_count = 0
    has_stop_loss = False
    for stretch in range(len(active)):
        has_stop_loss |= state.rules[stretch, _THRESHOLD] != 0

    for bar in range(first_bar, len(equity)):
        # Fill the orders that are due, pay fees and interest, and mark to market.
        if bar > first_bar:
            this_bar = bar_inputs(account, bar)
            if _book_due_orders(state, holdings, bar) or out.new_trades[bar] or accrues(this_bar):
                held = holdings[bar - 1]
                balance = settle(balance, held, holdings[bar], this_bar, out.new_trades[bar], True)
            closes = account.closes[:, bar]
            valuation = mark_to_market(valuation, balance.cash, holdings[bar], closes, 0.0)
            equity[bar] = valuation.equity
            if valuation.equity <= 0:
                return bar, decision_count, balance
            if has_stop_loss:
                _update_sleeve_equities(
                    stretches.legs, state, active_count, account.closes, equity, bar, slots
                )

        # Open the stretches that begin on this bar.
        while next_stretch < len(active) and stretches.open_bars[next_stretch] <= bar:
            active[active_count] = next_stretch
            active_count += 1
            next_stretch += 1

        # Let each stretch decide, net their shares, and drop those that have ended.
        still_active = 0
        for stretch in active[:active_count]:
            shares = state.shares[stretch]  # A view, which `_step_stretch` updates.
            first_leg_before = state.shares[stretch, 0]
            slot_equity = valuation.equity / slots
            if _step_stretch(zeros, stretches, state, stretch, account, slot_equity, bar):
                due = _due_bar(state, stretches.legs[stretch, 0], bar)
                out.new_trades[due] += enters(first_leg_before, shares[0])

                decision = out.decisions[decision_count]
                decision_count += 1
                decision[DECISION_BAR] = bar
                decision[DECISION_STRETCH] = stretch
                decision[DECISION_SIGNAL] = state.signals[stretch]
                for leg in range(len(zeros)):
                    decision[DECISION_SHARES + leg] = shares[leg]

            for leg in range(len(zeros)):
                state.wanted[bar, stretches.legs[stretch, leg]] += shares[leg]
            if bar < stretches.end_bars[stretch]:
                active[still_active] = stretch
                still_active += 1
        active_count = still_active
    return len(equity) - 1, decision_count, balance


def run_netted(
    market: Market,
    stretches: Stretches | None,
    account: AccountSettings,
    slots: int,
    first_bar: int,
) -> NettedRun:
    """Backtest stretches in one account, in which each is sized on 1 / `slots` of the equity.

    With no stretches, the equity stays at the starting cash.
    """
    bars = len(market)
    symbols = len(market.symbols)
    run = NettedRun(
        equity=np.full(bars, account.cash),
        holdings=np.zeros((bars, symbols)),
        new_trades=np.zeros(bars + 2 + account.delay),  # The last orders are due after the end.
        decisions=np.empty((0, DECISION_SHARES + 1)),
        wanted=np.zeros((bars + 1, symbols)),
        last_bar=bars - 1,
    )
    if stretches is None:
        return run

    stretch_count, leg_count = stretches.legs.shape
    # There can be a decision in each column, and one more to close each stretch.
    most_decisions = len(stretches.bars) + stretch_count
    run = run._replace(decisions=np.empty((most_decisions, DECISION_SHARES + leg_count)))
    state = _LoopState(
        active=np.empty(stretch_count, np.int64),
        cursors=stretches.starts.copy(),
        signals=np.zeros(stretch_count),
        shares=np.zeros((stretch_count, leg_count)),
        equities=np.ones(stretch_count),
        profits=np.zeros(stretch_count),
        rules=stretches.rules.copy(),
        wanted=run.wanted,
        booked=booking_bars(account, market),
        last_filled=np.full(symbols, -1),
        moments=allocate_moments(leg_count),
    )
    inputs = AccountInputs.of(account, market)
    zeros = (0.0,) * leg_count
    last_bar, decision_count, balance = _run_bars(
        zeros, stretches, state, inputs, Balance.of(account), slots, first_bar, run
    )

    run.equity[last_bar:] = run.equity[last_bar]
    run.holdings[last_bar:] = run.holdings[last_bar]
    return run._replace(
        decisions=run.decisions[:decision_count],
        last_bar=last_bar,
        trades=balance.trades,
        costs_paid=balance.costs_paid,
    )
