"""The base class of our strategies. It adds as few names as it can, since users subclass them."""

import backtrader as bt

from kalmanbt.indicators import Params
from kalmanbt.settings import ARGUMENTS, OPTIONS, add_args_to_docstring
from kalmanbt.strategies._old_subclasses import KeepsOldSubclassesWorking
from kalmanbt.strategies._trader import Trader


class TradedStrategy(KeepsOldSubclassesWorking):
    """A strategy that sizes its positions from equity, and leaves its orders to a `Trader`.

    Attributes:
        signal: The position that is wanted, from -1 (short) to 1 (long).
        first_bar: The first bar that may be traded, counting from 0.
    """

    params: Params = (
        ("whole_shares", False),
        ("leverage", 1.0),
        ("vol_target", None),
        ("bars_a_year", 252),
        ("trade_from", None),
    )
    _kalmanbt: Trader  # All other state of ours is here, where no name of a subclass can meet it.

    def __init__(self) -> None:
        self.signal = 0.0
        self.first_bar = 0

    def qbuffer(self, savemem: int = 0, replaying: bool = False) -> None:
        """Under Cerebro's `exactbars`, keep the bars that sizing needs."""
        super().qbuffer(savemem, replaying)
        self._kalmanbt.keep_history()

    def stop(self) -> None:
        """Warn if the data ended before the first signal."""
        self._kalmanbt.stop()


def document_strategy(strategy: type[bt.Strategy]) -> None:
    """Add to a strategy's docstring the help of each parameter that it does not yet describe."""
    docstring = strategy.__doc__ or ""
    with_help = [name for name in strategy.params._getkeys() if name in OPTIONS | ARGUMENTS]
    add_args_to_docstring(strategy, [name for name in with_help if f" {name}: " not in docstring])
