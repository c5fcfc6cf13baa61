"""Grids of settings, and what sweeps and walk-forwards do with them."""

from kalmanbt.runners.search._axes import GridSpec
from kalmanbt.runners.search._grid import MOST_RUNS, Grid
from kalmanbt.runners.search._ranking import rank
from kalmanbt.runners.search._search import Search, seconds_a_run
from kalmanbt.runners.search._thinning import thinned
from kalmanbt.runners.search._walk import Walk, walk
