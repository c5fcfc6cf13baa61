"""The `kalmanbt` command: a thin shell over `kalmanbt.runners`."""

from kalmanbt.runners.cli._commands import app


def main() -> None:
    app(prog_name="kalmanbt")
