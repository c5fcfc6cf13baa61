"""Our indicators and strategy in a plain Cerebro, with the stock broker and feeds.

python examples/plain_cerebro.py
"""

import backtrader as bt

from kalmanbt.indicators import KalmanMomentumHedge
from kalmanbt.runners import prices
from kalmanbt.strategies import PairsStrategy

cerebro = bt.Cerebro()
for symbol, bars in prices("KO", "PEP", data="sample").prices.items():
    cerebro.adddata(bt.feeds.PandasData(dataname=bars, open="close"), name=symbol)

cerebro.addstrategy(PairsStrategy, hedge=KalmanMomentumHedge, hedge_params={"alpha": 1e-6})
cerebro.broker.setcash(100_000)
cerebro.broker.set_coc(True)  # Fill at the close that gave the signal, as the book does.
[strategy] = cerebro.run()

print(f"Return: {cerebro.broker.getvalue() / 100_000 - 1:+.4%}")
print(f"Last hedge ratio: {strategy.hedge.hedge_ratio[0]:.4f}")
