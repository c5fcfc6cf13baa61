"""Turn a command's arguments, or a saved settings.toml, into its settings and prices."""

from kalmanbt.research.inputs._config import (
    METHOD_NAMES,
    arguments_to_save,
    document_options,
    is_given,
    merge_arguments,
    repeatable,
)
from kalmanbt.research.inputs._drift import drift_notes
from kalmanbt.research.inputs._keywords import (
    CheckOptions,
    CompareOptions,
    PortfolioOptions,
    PricesOptions,
    ReproduceOptions,
    RunOptions,
    ScanOptions,
    SignalOptions,
    SweepOptions,
    TrendOptions,
    WalkforwardOptions,
)
from kalmanbt.research.inputs._request import (
    DEFAULT_PAIR,
    DEFAULT_TREND,
    Estimator,
    Folder,
    LoadedPrices,
    Methods,
    Params,
    Symbol,
    TradeRequest,
    Trades,
    build_settings,
    hedged_market,
    load,
    require_symbols,
)
