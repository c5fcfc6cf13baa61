"""What every command does around its runner: progress, output, saving and exit codes."""

import json
import os
import re
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import typer

from kalmanbt import InputError, KalmanbtError, runners
from kalmanbt.settings import OPTIONS, OutputSettings, Scope, check_option, check_options
from kalmanbt.storage import expand_path
from kalmanbt.text import escape_unprintable, wrap_text

if TYPE_CHECKING:
    from kalmanbt.feeds import Progress

# Exit codes. The last two are what a shell gives for SIGINT and SIGPIPE.
NOT_PASSED = 1
BAD_INPUT = 2
FAULT = 3
INTERRUPTED = 130
CLOSED_PIPE = 141

# These commands save their progress in --out, and take --resume.
_RESUMABLE = ("sweep", "walkforward", "scan", "portfolio")
# These save nothing without --out, except for `journal report`.
_TERMINAL_ONLY = ("prices", "check", "signal", "journal")
_SLOW_TO_SAVE_BARS = 200_000
_LONGEST_FOLDER_NAME = 60
_MOST_NOTES = 12
_LOG_SECONDS = 5


def _silence(stream: TextIO) -> None:
    """Point a stream whose pipe has closed at the null device.

    Python would otherwise fail again as it flushes the stream at exit.
    """
    with suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _print_stderr(text: str) -> None:
    """Print a line on standard error, and carry on if its pipe has closed."""
    try:
        print(text, file=sys.stderr, flush=True)
    except BrokenPipeError:  # Nobody listens any more, but the report is still wanted.
        _silence(sys.stderr)


def _progress_logger() -> "Progress":
    """Make a progress callback that prints a line on standard error every few seconds."""
    due = time.monotonic() + _LOG_SECONDS

    def log(label: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + _LOG_SECONDS
            _print_stderr(f"{escape_unprintable(label)}: {done:,} of {total:,}")

    return log


@contextmanager
def _show_progress() -> Iterator["Progress"]:
    """Give a callback that shows progress: as a bar on a terminal, or else as occasional lines."""
    if not sys.stderr.isatty():
        yield _progress_logger()
        return
    from rich import progress
    from rich.console import Console

    text = progress.TextColumn("{task.description}", markup=False)
    columns = text, progress.BarColumn(), progress.MofNCompleteColumn()
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda label, done, total: bar.update(
            task, description=escape_unprintable(label), completed=done, total=total
        )


@contextmanager
def _announce_compilation() -> Iterator[None]:
    """Tell the user when Numba starts to compile, since a first run would look like a hang."""
    from numba.core import event

    class Announcer(event.Listener):
        """Listens to Numba, and prints one line when it first compiles a cached function."""

        has_announced = False

        def on_start(self, started: event.Event) -> None:
            # Users' code has no cache. It is compiled on every run, and quickly.
            if not self.has_announced and started.data["dispatcher"].stats.cache_path:
                self.has_announced = True
                _print_stderr("Compiling for this machine. Later runs will skip this.")

        def on_end(self, _: object) -> None:
            """Do nothing. Numba requires a listener to have this method."""

    with event.install_listener("numba:compile", Announcer()):
        yield


def _parse_params(assignments: list[str]) -> dict[str, object]:
    """Turn each `--param name=value` into a keyword. Values are read as literals, never run."""
    from kalmanbt.user_code import parse_literal

    if bad := [text for text in assignments if "=" not in text]:
        raise InputError(f"--param {bad[0]!r} has no value. Write --param name=value.")
    pairs = (text.split("=", 1) for text in assignments)
    return {name.strip().replace("-", "_"): parse_literal(value) for name, value in pairs}


def _default_folder(command: str, report: "runners.Report") -> Path:
    """Choose the folder for a report that has no --out, such as kalmanbt-out/compare-KO-PEP."""
    if command == "reproduce":
        return Path("results")

    command = command.partition(".")[0]
    words = [command]
    if command not in ("scan", "portfolio"):  # Those have too many symbols to name.
        words += dict.fromkeys(symbol for result in report.results for symbol in result.symbols)
    name = re.sub(r"[^A-Za-z0-9-]", "_", "-".join(words))
    return Path("kalmanbt-out") / name[:_LONGEST_FOLDER_NAME]


def _print_report(report: "runners.Report", as_json: bool, page: Path | None) -> None:
    """Print a report as text or JSON, then its notes on standard error, and its page's path."""
    print(json.dumps(report.to_dict(), allow_nan=False) if as_json else report, flush=True)
    for note in report.notes[:_MOST_NOTES]:
        _print_stderr(wrap_text(f"Note: {note}"))
    if len(report.notes) > _MOST_NOTES:
        hidden = len(report.notes) - _MOST_NOTES
        _print_stderr(f"{hidden} more notes are in the report and in --json.")
    if page is not None:
        stream = sys.stderr if as_json else sys.stdout
        print(f"\nReport: {escape_unprintable(str(page))}", file=stream, flush=True)


def _run_command(command: str, arguments: list[str], given: dict[str, Any]) -> int:
    """Call a command's runner, save and print its report, and return the exit code.

    The options that concern only the output are removed from `given`, and the runner gets the rest.
    """
    from kalmanbt.reports.render import require_usable_folder

    out = given.pop("out", None)
    as_json = given.pop("json", False)
    is_terminal_only = command.startswith(_TERMINAL_ONLY) and "report" not in command
    wants_report = not given.pop("no_report", is_terminal_only)
    output = OutputSettings(given.pop("table_format", None))

    for name in given.keys() & OPTIONS.keys():
        check_option(name, given[name])
    if command in ("sweep", "walkforward"):
        given.setdefault("grid", ())
    if "param" in given:
        given["params"] = _parse_params(given.pop("param"))
    if out is not None:
        require_usable_folder(expand_path(out))
        if command in _RESUMABLE:
            given["out"] = out

    # A user's strategy may print, and standard output is kept for the result.
    with redirect_stdout(sys.stderr), _announce_compilation(), _show_progress() as progress:
        runner = attrgetter(command)(runners)
        report = runner(*arguments, progress=progress, **given)

    saves = out is not None or (wants_report and (not as_json or command == "reproduce"))
    unused_options = [] if saves else output.options()
    scope = Scope("this run", unused_options, (), "it saves nothing")
    report.notes += check_options(output.chosen, [scope])

    page = None
    try:  # Saved first, so that a closed pipe loses nothing; shown even if saving fails.
        if saves:
            if any(len(result.bars) > _SLOW_TO_SAVE_BARS for result in report.results):
                _print_stderr("Writing the report.")
            folder = out or _default_folder(command, report)
            page = report.save(folder, table_format=output.table_format)
    finally:
        _print_report(report, as_json, page)
    return 0 if report.passed else NOT_PASSED


def perform(command: str, arguments: list[str], options: dict[str, object]) -> None:
    """Run a command with the options that the user gave, and exit with its code.

    `command` is a name within `kalmanbt.runners`, such as "compare" or "journal.open". Every error
    becomes a message on standard error.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A console's code page may lack a symbol's letters.
            stream.reconfigure(errors="replace")

    given = {name: value for name, value in options.items() if value not in (None, False, [])}
    try:
        code = _run_command(command, arguments, dict(given))
    except KalmanbtError as error:
        _print_stderr("Error: " + "\n".join(map(escape_unprintable, str(error).split("\n"))))
        code = BAD_INPUT
    except BrokenPipeError:
        _silence(sys.stdout)
        code = CLOSED_PIPE
    except OSError as error:
        _print_stderr(
            f"Error: {escape_unprintable(str(error))}. Check the path, "
            "its permissions and the free space."
        )
        code = BAD_INPUT
    except KeyboardInterrupt:
        can_resume = command in _RESUMABLE and "out" in given
        advice = " Add --resume to the same command to continue." if can_resume else ""
        _print_stderr(f"Interrupted.{advice}")
        code = INTERRUPTED
    except SystemExit as stop:
        _print_stderr(f"Error: your code ended the run with sys.exit({stop.code!r}).")
        code = BAD_INPUT
    except MemoryError:
        _print_stderr("Error: out of memory. Use fewer bars, a smaller grid or fewer --workers.")
        code = FAULT
    except Exception:  # Python's own exit code would be that of look-ahead, or of withheld orders.
        _print_stderr(f"{traceback.format_exc()}This is a fault in kalmanbt. Please report it.")
        code = FAULT
    raise typer.Exit(code)
