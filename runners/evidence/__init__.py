"""Backtests side by side, and the re-runs that say whether to believe them."""

from kalmanbt.runners.evidence._frictions import (
    Frictions,
    Terms,
    frictions,
    unit_notes,
    unit_warning,
)
from kalmanbt.runners.evidence._intervals import sharpe_intervals
from kalmanbt.runners.evidence._out_of_sample import Candidate, out_of_sample_edge, passive_returns
from kalmanbt.runners.evidence._searches import sweep_edge, walk_edge
from kalmanbt.runners.evidence._study import (
    BOOK_METHODS,
    hedged_study,
    studies_of,
    trend_recipes,
    walk_study,
    winner_study,
)
