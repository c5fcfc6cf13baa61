"""Pairs trading: bet that the spread between a symbol and its hedge returns to its mean.

A pair is a basket of two, so `BasketStrategy.__init__` and `next` are the logic of both classes.
examples/kalman_pairs.py makes the same trades as a plain `bt.Strategy`, and is the one to copy.
"""

from kalmanbt import InputError
from kalmanbt.indicators import KalmanHedge, Params, ZScore
from kalmanbt.settings import OPTIONS, PAIR_RULE, Z_THRESHOLD
from kalmanbt.strategies._base import TradedStrategy, document_strategy
from kalmanbt.strategies._hedges import own_score, spread_weights, trades_spread
from kalmanbt.strategies._old_subclasses import DefaultThreshold
from kalmanbt.strategies._rule_traders import HedgeTrader, traded_indicators
from kalmanbt.strategies._steps import apply_rule, begin_bar, needs_orders, rebalance

# z_window, threshold, exit_z and the stops have the defaults of the options of those names.
_RULE_PARAMS = {name: OPTIONS[name].default for name in PAIR_RULE}
_RULE_PARAMS["threshold"] = DefaultThreshold(Z_THRESHOLD)


class BasketStrategy(TradedStrategy):
    """Trades the first feed against a hedge of all the others. Long means long the first.

    It enters when the z-score of the spread is beyond `threshold`, and leaves at the mean. The
    order follows the close that gave the signal. A subclass can read `signal`, from -1 to 1, and
    can read or replace the indicators `hedge` and `zscore`. A `KalmanAutoHedge` or
    `KalmanChanHedge` is traded on a score of its own, and then there is no `zscore`.

    Example:
        cerebro.addstrategy(BasketStrategy, hedge=JohansenHedge, threshold=1.5)

    Args:
        hedge: An indicator class with the lines `spread` and `hedge_ratio`, and for a basket
            `hedge_ratio_2` and so on. Default: `KalmanHedge`.
        hedge_params: The keywords to build `hedge` with.
    """

    params: Params = (
        ("hedge", KalmanHedge),
        ("hedge_params", None),
        *_RULE_PARAMS.items(),
        ("rule_params", None),
    )
    _kalmanbt_legs: int | None = None  # How many of the feeds are traded. None is all.
    _kalmanbt: HedgeTrader

    def __init__(self) -> None:
        super().__init__()
        legs = self.datas[: self._kalmanbt_legs]
        if len(legs) < 2:
            raise InputError(f"{type(self).__name__} needs two feeds: give two symbols.")

        hedge_params = self.p.hedge_params or {}
        self.hedge = self.p.hedge(*legs, **hedge_params)
        if trades_spread(self.hedge):
            self.zscore = ZScore(self.hedge.lines.spread, window=self.p.z_window)
        self._kalmanbt = HedgeTrader(self, legs)

    def next(self) -> None:
        """Decide on this bar's signal, and order. A subclass's own `next` must call this one."""
        if not begin_bar(self):
            return
        hedge, zscore = traded_indicators(self)  # These are self.hedge and self.zscore.
        score = zscore[0] if zscore is not None else own_score(hedge)

        # Long below -threshold, short above +threshold, and flat once the spread is back at its
        # mean. That rule is `ThresholdRule.step` in core/rules/_signals.py.
        self.signal = apply_rule(self, score)

        # Long buys the first leg and sells hedge_ratio times its value of the second.
        if needs_orders(self):
            rebalance(self, self.signal, spread_weights(hedge, self._kalmanbt.legs))


class PairsStrategy(BasketStrategy):
    """Trades the first feed against the second, and leaves any other feeds alone.

    It buys the spread when its z-score is below -`threshold`, sells it above +`threshold`, and
    closes at the mean. The code that does so is `BasketStrategy.__init__` and `next`.

    Example:
        cerebro.addstrategy(PairsStrategy, hedge_params={"train": 250}, stop_loss=0.02)

    Args:
        hedge: An indicator class with the lines `spread` and `hedge_ratio`. Default: `KalmanHedge`.
        hedge_params: The keywords to build `hedge` with.
    """

    _kalmanbt_legs = 2


document_strategy(BasketStrategy)
document_strategy(PairsStrategy)
