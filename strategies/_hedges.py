"""What a strategy reads from a hedge indicator, whether that is one of ours or the user's."""

import backtrader as bt

from kalmanbt.indicators import FilterIndicator
from kalmanbt.numerics import PerLeg
from kalmanbt.rules import LOG_SPREAD, Style, ratio_names
from kalmanbt.strategies._trader import Feeds


def is_hedge(value: object) -> bool:
    """Whether something is an indicator with a line for a hedge ratio."""
    return isinstance(value, bt.Indicator) and "hedge_ratio" in value.lines.getlinealiases()


def scores_spread_of(value: object, hedge: bt.Indicator) -> bool:
    """Whether `value` is an indicator on a line of this hedge, as a z-score of its spread is."""
    return isinstance(value, bt.Indicator) and value.data.lines[0]._owner is hedge


def hedge_style(hedge: bt.Indicator) -> Style:
    """Return a hedge indicator's `Style`. A user's own is taken to give a spread of log prices."""
    style = hedge._kalmanbt.style if isinstance(hedge, FilterIndicator) else None
    return style or LOG_SPREAD


def trades_spread(hedge: bt.Indicator) -> bool:
    """Whether a hedge is traded on the z-score of its spread, and not on a score of its own."""
    return hedge_style(hedge).z_scored


def own_score(hedge: bt.Indicator) -> float:
    """Return this bar's score of a hedge that has one: kalman-auto's, or Chan's `innovation`."""
    score: float = getattr(hedge.lines, hedge_style(hedge).traded)[0]
    return score


def spread_weights(hedge: bt.Indicator, legs: Feeds) -> PerLeg:
    """Return each leg's share of the money in a long position, from this bar's hedge ratios.

    For a pair that is (1, -hedge_ratio) / (1 + |hedge_ratio|), so gross exposure is 1.
    """
    ratios = tuple([getattr(hedge.lines, name)[0] for name in ratio_names(len(legs))])
    closes = tuple([feed.close[0] for feed in legs])
    return hedge_style(hedge).weights(ratios, closes)
