"""Backtests side by side, and the one judge that says whether to believe them."""

from kalmanbt.runners.evidence._bootstrap import Candidate, OutOfSample
from kalmanbt.runners.evidence._frictions import in_other_units, unit_notes, unit_warning
from kalmanbt.runners.evidence._judge import judge
from kalmanbt.runners.evidence._side_by_side import (
    compared,
    judged,
    judged_sweep,
    judged_walk,
    side_by_side,
)
