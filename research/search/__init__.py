"""Grids of settings, and what sweeps and walk-forwards do with them."""

from kalmanbt.research.search._axes import GridSpec
from kalmanbt.research.search._grid import MOST_RUNS, Grid
from kalmanbt.research.search._search import Search, seconds_a_run
from kalmanbt.research.search._sweep import rank
from kalmanbt.research.search._thinning import thinned
from kalmanbt.research.search._walk_forward import Walk, walk
