"""Choosing what to trade from many symbols: a scan's shortlist and a portfolio's sleeves."""

from kalmanbt.research.selection._arguments import portfolio_legs, portfolio_of
from kalmanbt.research.selection._pair_tests import (
    PAIRS_A_BLOCK,
    formation_bars,
    shortlist_of,
    test_all,
)
from kalmanbt.research.selection._portfolio_methods import narrowed
from kalmanbt.research.selection._shortlist import trade_shortlist
