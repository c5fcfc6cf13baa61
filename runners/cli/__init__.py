"""The `kalmanbt` command: a thin shell over `kalmanbt.runners`."""

from kalmanbt.runners.cli._commands import app
from kalmanbt.runners.cli._shell import CLOSED_PIPE


def main() -> None:
    try:
        app(prog_name="kalmanbt")
    except SystemExit as stop:
        if isinstance(stop.__context__, BrokenPipeError):  # As when --help goes to `head`.
            raise SystemExit(CLOSED_PIPE) from None
        raise
