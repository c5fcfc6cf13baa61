"""The `kalmanbt` command: a thin shell over `kalmanbt.runners`."""

import gc

from kalmanbt.runners.cli._app import app
from kalmanbt.runners.cli._shell import CLOSED_PIPE


def main() -> None:
    """Run the `kalmanbt` command on the process's arguments, and exit with its code."""
    # Imports make a million objects that all stay. Searching them for garbage, as they come and
    # again at exit, would take a third of a short command.
    gc.set_threshold(200_000)
    try:
        app(prog_name="kalmanbt")
    except SystemExit as stop:
        if isinstance(stop.__context__, BrokenPipeError):  # As when --help goes to `head`.
            raise SystemExit(CLOSED_PIPE) from None
        raise
    finally:
        gc.freeze()
