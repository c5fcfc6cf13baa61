"""The steps of `next` in a strategy that holds one position: begin, apply the rule, rebalance.

They are free functions, so they add no name to a class that users subclass. What they remember
from bar to bar is in the strategy's trader, `strategy._kalmanbt`.
"""

import backtrader as bt
import numpy as np

from kalmanbt.account import VOLATILITY_BARS, position_stake, target_shares
from kalmanbt.numerics import Floats, PerLeg
from kalmanbt.strategies._trader import Feeds, Trader


class PositionTrader(Trader):
    """The trader of a strategy that holds one position, long or short, in all its `legs` at once.

    Attributes:
        legs: The feeds that are traded.
        bars_seen: How many bars the first leg has had.
        equity: The account's value on this bar.
        ordered_signal: The signal for which orders were last sent.
        rehedges: Whether an open position is sized afresh on this bar, even with the same signal.
        was_rejected: Whether the broker has just rejected an order.
    """

    def __init__(self, strategy: bt.Strategy, legs: Feeds) -> None:
        super().__init__(strategy)
        self.legs = legs
        self.bars_seen = 0
        self.equity = 0.0
        self.ordered_signal = 0.0
        self.rehedges = False
        self.was_rejected = False

    def keep_history(self) -> None:
        if self.sizing.vol_target:
            for feed in self.legs:
                feed.minbuffer(VOLATILITY_BARS + 1)

    def stop(self) -> None:
        if not self.bars_seen:
            needed = self.strategy._minperiod
            self.warn(f"too few bars: {needed} are needed before the first signal.")

    def recent_closes(self) -> Floats:
        """Return the closes from which volatility is measured, as (leg, bar)."""
        bars = min(self.bars_seen, VOLATILITY_BARS + 1)
        return np.array([feed.close.get(size=bars) for feed in self.legs])


def begin_bar(strategy: bt.Strategy) -> bool:
    """Take note of the equity and of any rejected order, and return whether the bar is new.

    Backtrader also calls `next` when only a feed that is not traded has moved.
    """
    trader: PositionTrader = strategy._kalmanbt
    first_leg = trader.legs[0]
    bars = len(first_leg)
    if bars == trader.bars_seen:
        return False
    trader.bars_seen = bars
    trader.was_rejected = trader.review_orders("Going flat, then trying again.")
    trader.equity = trader.read_equity()
    if trader.trade_from and first_leg.datetime[0] < trader.trade_from:
        strategy.first_bar = max(strategy.first_bar, bars)
    return True


def apply_rule(strategy: bt.Strategy, score: float) -> float:
    """Give this bar's score to the strategy's rule, and return the signal, from -1 to 1.

    The rule opens nothing before `strategy.first_bar`, and a ruined account stays flat.
    """
    trader = strategy._kalmanbt
    if trader.is_ruined:
        return 0.0
    may_open = trader.bars_seen > strategy.first_bar
    rule = trader.start_rule() if trader.rule_state is None else trader.rule_state
    trader.rule_state = rule.step(score, trader.equity, may_open)
    return float(trader.rule_state.signal)


def needs_orders(strategy: bt.Strategy) -> bool:
    """Whether the signal has changed, an order was rejected, or an open position is to be rehedged.

    Otherwise the shares are held as they are.
    """
    trader: PositionTrader = strategy._kalmanbt
    if trader.was_rejected or strategy.signal != trader.ordered_signal:
        return True
    return trader.rehedges and strategy.signal != 0


def rebalance(strategy: bt.Strategy, signal: float, weights: PerLeg) -> None:
    """Order each leg to signal x weight x size x equity / close shares.

    The size is `leverage`, or less under a `vol_target`. After a rejected order it goes flat
    instead, so that it never stays in on only some of the legs.
    """
    trader: PositionTrader = strategy._kalmanbt
    legs = trader.legs
    if trader.was_rejected and any(trader.holdings(legs)):
        trader.order_to(legs, (0.0,) * len(legs))
        trader.ordered_signal = 0.0
        return

    closes = tuple([feed.close[0] for feed in legs])
    stake = position_stake(trader.sizing, signal, trader.equity, weights, trader.recent_closes)
    if not trader.broker_lends:
        wanted = target_shares(stake, weights, closes, False)
        stake *= trader.affordable_part(legs, wanted, trader.equity)
    trader.order_to(legs, trader.shares_for(signal, stake, weights, closes))
    trader.ordered_signal = signal
