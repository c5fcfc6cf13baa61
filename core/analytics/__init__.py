"""Measures and statistical tests of finished backtests, and of whole series of prices.

What is here may use the whole sample, so no strategy should import it.
"""

from kalmanbt.analytics._cointegration import (
    FEWEST_COINTEGRATION_BARS,
    PairTests,
    cointegration_tests,
    engle_granger,
    johansen_summary,
    numbered_pairs,
)
from kalmanbt.analytics._data_faults import Fault, LegGroup, find_misalignments, find_repairs
from kalmanbt.analytics._diagnostics import (
    autocorrelation,
    half_life,
    half_life_of_slope,
    innovation_fit,
    innovation_summary,
    split_spread_return,
    variance_removed,
)
from kalmanbt.analytics._metrics import (
    alpha_and_beta,
    drawdown,
    drawdown_spells,
    equity_metrics,
    period_returns,
    rolling_sharpe,
    sharpe,
    sharpe_and_volatility,
    simple_returns,
    years_spanned,
)
from kalmanbt.analytics._overfitting import (
    SLICES,
    deflated_sharpe,
    overfitting_probability,
    slice_ends,
    slice_sums,
)
from kalmanbt.analytics._p_values import largest_p_value, q_values
from kalmanbt.analytics._pair_products import pair_correlations, pair_products
from kalmanbt.analytics._significance import (
    RESAMPLES,
    NullHistories,
    bootstrap_sharpes,
    confidence_interval,
    late_shares,
    luck_p_value,
    reality_check_p_value,
    stale_notes,
)
from kalmanbt.analytics._smoother import smooth
from kalmanbt.analytics._verdict import (
    FEWEST_TRADED_BARS,
    SIGNIFICANCE_LEVEL,
    TYPICAL_COST_BPS,
    BestRun,
    Edge,
    is_too_narrow,
    ranking_score,
    spread_width_bps,
    tradable_cost,
    tradable_terms,
)

__all__ = ["smooth"]
