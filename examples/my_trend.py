"""A trend filter in plain Python: the median of recent prices, which ignores spikes.

kalmanbt trend --filter adaptive,examples/my_trend.py --param length=50
"""

from collections import deque
from statistics import median


class RollingMedian:
    name = "median"

    def __init__(self, length: int = 21) -> None:
        self.prices: deque[float] = deque(maxlen=length)

    def update(self, price: float) -> float:
        self.prices.append(price)
        return median(self.prices)
