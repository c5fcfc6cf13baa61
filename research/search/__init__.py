"""Grids of settings, and the two ways to search them: a sweep and a walk-forward."""

from kalmanbt.research.search._axes import GridSpec
from kalmanbt.research.search._grid import MOST_RUNS, Grid
from kalmanbt.research.search._search import Search, seconds_per_run
from kalmanbt.research.search._sweep import run_sweep
from kalmanbt.research.search._thinning import thin_grid
from kalmanbt.research.search._walk_forward import WalkForward, run_walk_forward
