"""Kalman pairs trading as a plain Backtrader strategy. It makes the trades of `--methods kalman`.

kalmanbt run examples/kalman_pairs.py KO PEP --data sample --param threshold=1.5
"""

import backtrader as bt

from kalmanbt.indicators import KalmanHedge, ZScore


class KalmanPairs(bt.Strategy):
    params = (("train", 504), ("z_window", 126), ("threshold", 1.0))

    def __init__(self) -> None:
        self.hedge = KalmanHedge(self.data0, self.data1, train=self.p.train)
        self.zscore = ZScore(self.hedge.spread, window=self.p.z_window)
        self.side = 0  # 1 is long the spread, -1 is short, and 0 is flat.

    def next(self) -> None:
        z = self.zscore[0]
        if self.side and self.side * z >= 0:  # The spread is back at its mean.
            self.close(self.data0)
            self.close(self.data1)
            self.side = 0
        if not self.side and abs(z) > self.p.threshold:  # Bet that it returns there.
            self.side = 1 if z < 0 else -1
            ratio = self.hedge.hedge_ratio[0]
            stake = self.side * self.broker.getvalue() / (1 + abs(ratio))
            for feed, value in ((self.data0, stake), (self.data1, -ratio * stake)):
                order = self.buy if value > 0 else self.sell
                order(feed, size=abs(value) / feed.close[0])


def setup(cerebro: bt.Cerebro) -> None:
    # A margin account. With cash alone, an order for all the equity could not pay its costs.
    cerebro.broker.setcommission(leverage=2)
