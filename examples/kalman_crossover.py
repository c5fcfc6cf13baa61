"""The Kalman crossover as a plain Backtrader strategy. It makes the trades of `--filter adaptive`.

kalmanbt run examples/kalman_crossover.py SP500 --data sample --param window=20
"""

import backtrader as bt

from kalmanbt.indicators import AdaptiveTrend


class KalmanCrossover(bt.Strategy):
    params = (("window", 10),)

    def __init__(self) -> None:
        self.trend = AdaptiveTrend(self.data, window=self.p.window)
        # 1 on the bar where the close crosses above the estimate, -1 below, and otherwise 0.
        self.crossing = bt.ind.CrossOver(self.data.close, self.trend.estimate)

    def next(self) -> None:
        if self.crossing[0] and len(self) > self.p.window:  # The filter warms up first.
            self.close()
            order = self.buy if self.crossing[0] > 0 else self.sell
            order(size=self.broker.getvalue() / self.data.close[0])


def setup(cerebro: bt.Cerebro) -> None:
    # A margin account. With cash alone, an order for all the equity could not pay its costs.
    cerebro.broker.setcommission(leverage=2)
