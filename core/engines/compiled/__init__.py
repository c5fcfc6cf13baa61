"""The compiled engine: many runs side by side, keeping metrics and no histories."""

from kalmanbt.engines.compiled._batch import FEES, NO_MARKS, Metrics, Runs, run_batch
from kalmanbt.engines.compiled._lanes import LANES
from kalmanbt.engines.compiled._netting import Netted, run_portfolio
from kalmanbt.engines.compiled._prepare import Batch, Variation, most_filters, prepare
from kalmanbt.engines.compiled._stretches import Tracks, tracks_of
