"""Every command as a function. Each prints nothing and returns a `Report`."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kalmanbt.engines import Result
    from kalmanbt.reports import Report
    from kalmanbt.reports.render import open_results
    from kalmanbt.runners._check import check
    from kalmanbt.runners._compare import compare
    from kalmanbt.runners._portfolio import portfolio
    from kalmanbt.runners._prices import prices
    from kalmanbt.runners._reproduce import reproduce
    from kalmanbt.runners._run import run
    from kalmanbt.runners._scan import scan
    from kalmanbt.runners._signal import signal
    from kalmanbt.runners._sweep import sweep
    from kalmanbt.runners._trend import trend
    from kalmanbt.runners._walkforward import walkforward

__all__ = [
    "Report",
    "Result",
    "check",
    "compare",
    "open_results",
    "portfolio",
    "prices",
    "reproduce",
    "run",
    "scan",
    "signal",
    "sweep",
    "trend",
    "walkforward",
]

# The packages of the public names that are not commands.
_PACKAGES = {"Report": "reports", "Result": "engines", "open_results": "reports.render"}


def __getattr__(name: str) -> object:
    """Import a public name on first use, so that `kalmanbt --help` imports no NumPy."""
    if name == "journal":  # Not in __all__, where it could hide a user's own on `import *`.
        return import_module(f"{__name__}.journal")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _PACKAGES.get(name, f"runners._{name}")
    return getattr(import_module(f"kalmanbt.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "journal"]
