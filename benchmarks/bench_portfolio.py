"""How a portfolio's time grows with its sleeves, and with the pairs that it chooses from."""

from functools import partial

import numpy as np
import pandas as pd

from kalmanbt.runners import portfolio
from timing import pair, race, show_time_ratio, size

FEW_SLEEVES = size(4, smoke=1)
FEW_SYMBOLS = size(700, smoke=20)


def trade_named_pairs(sleeves: int) -> None:
    """Run a portfolio of so many copies of one pair, with its evidence."""
    closes = pair()
    data = {f"{leg}{number}": closes[leg] for number in range(sleeves) for leg in closes}
    trade = [f"Y{number},X{number}" for number in range(sleeves)]
    portfolio(data=data, trade=trade, methods="kalman")


def rank_by_correlation(symbols: int) -> None:
    """Choose one pair from so many random walks, and trade it for a few bars."""
    bars = 270
    steps = np.random.default_rng(0).normal(0, 0.01, (bars, symbols))
    closes = pd.DataFrame(50 * np.exp(steps.cumsum(axis=0)), pd.bdate_range("2020", periods=bars))
    options = {"rank": "correlation", "formation": 250, "top": 1, "methods": "kalman"}
    portfolio(data=closes.add_prefix("S"), evidence="off", **options)


def main() -> None:
    few_sleeves = partial(trade_named_pairs, FEW_SLEEVES)
    many_sleeves = partial(trade_named_pairs, 10 * FEW_SLEEVES)
    few_sleeves()
    times = race(many_sleeves, few_sleeves, rounds=2, warm_up=False)
    show_time_ratio("Ten times the sleeves", *times)

    few_pairs = partial(rank_by_correlation, FEW_SYMBOLS)
    many_pairs = partial(rank_by_correlation, 3 * FEW_SYMBOLS)
    times = race(many_pairs, few_pairs, rounds=2)
    show_time_ratio("Nine times the pairs, ranked by correlation", *times)


if __name__ == "__main__":
    main()
