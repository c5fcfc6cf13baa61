"""Run backtests side by side, and judge whether the best of them did better than luck.

The modules, in the order in which `compare` reaches them:

    _side_by_side.py  runs each method, asks for the verdict and gathers the evidence. Start here
    _judge.py         chooses between the two tests of luck, and thins grids that are too large
    _histories.py     the first test: repeats the whole search on simulated histories with no edge
    _bootstrap.py     the second, for searches too costly to repeat: resamples out-of-sample returns
    _repairs.py       tests a winner again without the faults in its data
    _intervals.py     gives confidence intervals for the Sharpe ratios and their differences
    _frictions.py     re-runs at other commissions, and with later fills
    _units.py         re-runs with the hedges' prices in other units

`sweep` and `walkforward` reach the same judge through _grid_searches.py.

An account's *terms* are its costs and fills. The *given* terms are the user's. *Tradable* terms are
those that a real order could get: no fill at the close that gave its signal, and none for free.
"""

from kalmanbt.research.verdict._bootstrap import Candidate, OutOfSampleSearch
from kalmanbt.research.verdict._grid_searches import judge_sweep, judge_walk_forward
from kalmanbt.research.verdict._judge import judge
from kalmanbt.research.verdict._side_by_side import (
    compare_and_judge,
    judge_comparisons,
    run_side_by_side,
)
from kalmanbt.research.verdict._units import returns_in_other_units, unit_notes, unit_warning
