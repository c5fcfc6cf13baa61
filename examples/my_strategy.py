"""A plain Backtrader strategy: trade the ratio of two prices between Bollinger bands.

kalmanbt run examples/my_strategy.py KO PEP --data sample --param period=60
"""

import math

import backtrader as bt


class RatioBands(bt.Strategy):
    params = (("period", 40), ("width", 2.0))

    def __init__(self) -> None:
        self.ratio = self.data0.close / self.data1.close
        self.bands = bt.ind.BollingerBands(self.ratio, period=self.p.period, devfactor=self.p.width)

    def next(self) -> None:
        held, above_mean = self.getposition(self.data0).size, self.ratio[0] - self.bands.mid[0]
        if held * above_mean > 0:
            self.close(self.data0)
            self.close(self.data1)
        elif not held and not self.bands.bot[0] <= self.ratio[0] <= self.bands.top[0]:
            dear, cheap = self.datas if above_mean > 0 else self.datas[::-1]
            stake = self.broker.getvalue() / 2
            self.sell(dear, size=math.floor(stake / dear.close[0]))
            self.buy(cheap, size=math.floor(stake / cheap.close[0]))
