"""Kalman filter backtesting on Backtrader. The jobs are in `kalmanbt.runners`."""

from kalmanbt._errors import (
    AmbiguousSymbol,
    InputError,
    KalmanbtError,
    KalmanbtWarning,
    NetworkError,
    UnknownSymbol,
    listing,
    reject_unknown,
)

__version__ = "0.3.0"
__all__ = ["InputError", "KalmanbtError", "KalmanbtWarning", "NetworkError", "__version__"]
