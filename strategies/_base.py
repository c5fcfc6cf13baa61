"""What users subclass. A `Trader` does the work, so that its names cannot meet theirs."""

from typing import TYPE_CHECKING

import backtrader as bt

from kalmanbt.indicators import Params
from kalmanbt.settings import ARGUMENTS, OPTIONS, document
from kalmanbt.strategies._old_subclasses import init_keywords
from kalmanbt.strategies._trader import Trader

SIZING_PARAMS = ("leverage", "vol_target", "bars_a_year", "trade_from")


class TradedStrategy(bt.Strategy):
    """`signal` is the position wanted, from -1 to 1, and `first_bar` the first that may be traded.

    A parameter that is added to a released class must be listed in its `_kalmanbt_added`.
    """

    params: Params = (
        ("whole_shares", False),
        ("leverage", 1.0),
        ("vol_target", None),
        ("bars_a_year", 252),
        ("trade_from", None),
    )
    _kalmanbt_added: tuple[str, ...] = ()
    _kalmanbt: Trader

    @classmethod
    def donew(cls, *args: object, **kwargs: object) -> tuple[object, ...]:
        """Backtrader would keep from `__init__` any keyword that is also one of our `params`."""
        theirs = {name: kwargs.pop(name) for name in init_keywords(cls) & kwargs.keys()}
        strategy, args, kwargs = type(cls).donew(cls, *args, **kwargs)  # type: ignore[attr-defined]
        return strategy, args, kwargs | theirs

    def __init__(self) -> None:
        self.signal, self.first_bar = 0.0, 0

    if not TYPE_CHECKING:  # It would hide every attribute of Backtrader's from mypy.

        def __getattr__(self, name: str) -> object:
            return getattr(self._kalmanbt if name == "recorded" else self.lines, name)

    def qbuffer(self, savemem: int = 0, replaying: bool = False) -> None:
        """Under `exactbars`, keeps the bars that sizing needs."""
        super().qbuffer(savemem, replaying)
        self._kalmanbt.keep_history()

    def next(self) -> None:
        """Decides and orders. A subclass that has its own must call this one."""
        self._kalmanbt.next()

    def stop(self) -> None:
        """Warns if the data ended before the first signal."""
        self._kalmanbt.stop()


def document_strategy(strategy: type[bt.Strategy]) -> None:
    """List those of its parameters that are options, after the others in its docstring."""
    names = (name for name in strategy.params._getkeys() if name in OPTIONS | ARGUMENTS)
    document(strategy, [name for name in names if f" {name}: " not in (strategy.__doc__ or "")])
