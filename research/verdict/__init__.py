"""Backtests side by side, and the one judge that says whether to believe them."""

from kalmanbt.research.verdict._bootstrap import Candidate, OutOfSample
from kalmanbt.research.verdict._frictions import in_other_units, unit_notes, unit_warning
from kalmanbt.research.verdict._judge import judge
from kalmanbt.research.verdict._side_by_side import (
    compared,
    judged,
    judged_sweep,
    judged_walk,
    side_by_side,
)
