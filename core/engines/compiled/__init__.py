"""The compiled engine: many runs side by side for a search, or many sleeves in one account."""

from kalmanbt.engines.compiled._account import Balance, trading_cost
from kalmanbt.engines.compiled._batch import ACCOUNT_LEVELS, run_batch
from kalmanbt.engines.compiled._compiled_sleeves import (
    CompiledSleeves,
    Decision,
    DecisionHistory,
    scripted_books,
)
from kalmanbt.engines.compiled._following import follow_leaders
from kalmanbt.engines.compiled._gaps import Gaps, fillable_bars
from kalmanbt.engines.compiled._lanes import LANES
from kalmanbt.engines.compiled._prepare import (
    AT_CLOSE,
    LONG_HISTORY,
    ONE_RUN,
    Variation,
    build_batch,
    max_filters_per_batch,
)
