"""Turn a command's arguments, or a saved settings.toml, into its settings and prices."""

from kalmanbt.research.inputs._config import (
    METHOD_NAMES,
    documented,
    is_given,
    merge_arguments,
    remembered,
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
    Loaded,
    Methods,
    Params,
    Symbol,
    TradeRequest,
    Trades,
    hedged_market,
    load,
    require_symbols,
    settings_of,
)
