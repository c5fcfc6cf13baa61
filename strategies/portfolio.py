"""A portfolio: many pairs, baskets and trends in one account, with their orders netted."""

from kalmanbt.indicators import Params
from kalmanbt.strategies._base import TradedStrategy, document_strategy
from kalmanbt.strategies._portfolio_trader import PortfolioTrader


class PortfolioStrategy(TradedStrategy):
    """Trades several pairs, baskets and trends, each on an equal share of equity, and nets them.

    Feeds may begin, pause and end on any date.

    Example:
        cerebro.addstrategy(PortfolioStrategy, sleeves=["KO,PEP", "GLD"], options={"train": 250})

    Args:
        sleeves: The names of each sleeve's feeds, joined by commas.
        method: The hedge method of the pairs and baskets. Default: kalman.
        filter: The trend filter of the single feeds. Default: adaptive.
        options: Any of the pair, trend and rule options of `portfolio`, by name.
        slots: Into how many shares equity is split. Those without a sleeve stay in cash.
    """

    params: Params = (
        ("sleeves", ()),
        ("method", "kalman"),
        ("filter", "adaptive"),
        ("options", None),
        ("slots", None),
    )
    _kalmanbt: PortfolioTrader

    def __init__(self) -> None:
        super().__init__()
        self._kalmanbt = PortfolioTrader(self)

    def next(self) -> None:
        """Step every sleeve, and order. A subclass's own `next` must call this one."""
        trader = self._kalmanbt
        if not trader.begin_bar():
            return
        trader.open_due_sleeves()
        trader.mark_sleeves()

        # Each sleeve runs its own filter and rule. When its signal changes, it wants
        # signal x weight x (equity / slots) / close shares of each of its legs.
        changed = []
        for sleeve in list(trader.active):
            shares_before = sleeve.shares
            if trader.decide(sleeve):
                trader.resize(sleeve)
            if sleeve.shares != shares_before:
                changed.append(sleeve)
        trader.note_first_bar()

        # A symbol's order is the sum of all sleeves' shares, less the holding.
        trader.order_net_shares(changed)

    def _getminperstatus(self) -> int:
        """Have Backtrader call `next` on every bar, so a feed that begins late holds up none."""
        self._minperstatus = -1
        return self._minperstatus


document_strategy(PortfolioStrategy)
