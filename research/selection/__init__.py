"""Choose what to trade from many symbols: a scan's shortlist, and a portfolio's sleeves.

`scan` tests every pair once, on a formation period (_pair_tests.py), and trades the best on the
later bars (_shortlist.py). `portfolio` starts in _arguments.py, and trades the sleeves that the
user names or pairs that it selects again and again (_rolling_selection.py).
"""

from kalmanbt.research.selection._arguments import build_portfolio, load_portfolio_legs
from kalmanbt.research.selection._pair_tests import (
    PAIRS_PER_BLOCK,
    formation_bars,
    scan_pairs,
    shortlist_of,
)
from kalmanbt.research.selection._portfolio_methods import override_methods
from kalmanbt.research.selection._shortlist import trade_shortlist
