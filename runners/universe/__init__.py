"""Many symbols: testing all their pairs, and trading the best."""

from kalmanbt.runners.universe._formation import (
    PAIRS_A_BLOCK,
    formation_bars,
    shortlist_of,
    test_all,
)
from kalmanbt.runners.universe._shortlist import trade_shortlist
