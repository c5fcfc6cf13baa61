"""Kalman filter backtesting on Backtrader. The commands are functions in `kalmanbt.runners`."""

from kalmanbt._errors import (
    AmbiguousSymbol,
    InputError,
    KalmanbtError,
    KalmanbtWarning,
    NetworkError,
    UnknownSymbol,
    join_names,
    reject_unknown,
)

__version__ = "0.4.0"
__all__ = ["InputError", "KalmanbtError", "KalmanbtWarning", "NetworkError", "__version__"]
