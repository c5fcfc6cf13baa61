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
from kalmanbt.settings import OPTIONS, OutputSettings, Scope, check_options, checked
from kalmanbt.storage import expanded
from kalmanbt.text import printable, wrapped

if TYPE_CHECKING:
    from kalmanbt.feeds import Progress

NOT_PASSED, BAD_INPUT, FAULT, INTERRUPTED, CLOSED_PIPE = 1, 2, 3, 130, 141
_RESUMABLE = ("sweep", "walkforward", "scan", "portfolio")
_SLOW_TO_SAVE = 200_000
_MOST_NOTES, _LOG_SECONDS = 12, 5


def _silence(stream: TextIO) -> None:
    """Python would otherwise fail again as it flushes the stream at exit."""
    with suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _tell(text: str) -> None:
    try:
        print(text, file=sys.stderr, flush=True)
    except BrokenPipeError:  # Nobody listens any more, but the report is still wanted.
        _silence(sys.stderr)


def _logger() -> "Progress":
    due = time.monotonic() + _LOG_SECONDS

    def log(label: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + _LOG_SECONDS
            _tell(f"{printable(label)}: {done:,} of {total:,}")

    return log


@contextmanager
def _progress() -> Iterator["Progress"]:
    """A bar on a terminal; in a log, a line now and then for work that takes a while."""
    if not sys.stderr.isatty():
        yield _logger()
        return
    from rich import progress
    from rich.console import Console

    text = progress.TextColumn("{task.description}", markup=False)
    columns = text, progress.BarColumn(), progress.MofNCompleteColumn()
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda label, done, total: bar.update(
            task, description=printable(label), completed=done, total=total
        )


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    """A first run compiles for a while, which would otherwise look like a hang."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, started: event.Event) -> None:
            # Users' code is compiled on every run, and quickly.
            if not self.said and started.data["dispatcher"].stats.cache_path:
                self.said = True
                _tell("Compiling for this machine. Later runs will skip this.")

        def on_end(self, _: object) -> None:
            """Required by Numba."""

    with event.install_listener("numba:compile", Announcer()):
        yield


def _params(assignments: list[str]) -> dict[str, object]:
    from kalmanbt.user_code import literal

    if bad := [text for text in assignments if "=" not in text]:
        raise InputError(f"--param {bad[0]!r} has no value. Write --param name=value.")
    pairs = (text.split("=", 1) for text in assignments)
    return {name.strip().replace("-", "_"): literal(value) for name, value in pairs}


def _default_folder(command: str, report: "runners.Report") -> Path:
    if command == "reproduce":
        return Path("results")
    command = command.partition(".")[0]
    symbols = dict.fromkeys(s for result in report.results for s in result.symbols)
    name = "-".join([command, *(symbols if command not in ("scan", "portfolio") else ())])
    return Path("kalmanbt-out") / re.sub(r"[^A-Za-z0-9-]", "_", name)[:60]


def _show(report: "runners.Report", as_json: bool, page: Path | None) -> None:
    print(json.dumps(report.to_dict(), allow_nan=False) if as_json else report, flush=True)
    for note in report.notes[:_MOST_NOTES]:
        _tell(wrapped(f"Note: {note}"))
    if len(report.notes) > _MOST_NOTES:
        _tell(f"{len(report.notes) - _MOST_NOTES} more notes are in the report and in --json.")
    if page is not None:
        stream = sys.stderr if as_json else sys.stdout
        print(f"\nReport: {printable(str(page))}", file=stream, flush=True)


def _perform(command: str, arguments: list[str], given: dict[str, Any]) -> int:
    from kalmanbt.reports.render import require_usable

    out, as_json = given.pop("out", None), given.pop("json", False)
    is_brief = (
        command.startswith(("prices", "check", "signal", "journal")) and "report" not in command
    )
    wants_report = not given.pop("no_report", is_brief)
    output = OutputSettings(given.pop("table_format", None))
    for name in given.keys() & OPTIONS.keys():
        checked(name, given[name])
    if command in ("sweep", "walkforward"):
        given.setdefault("grid", ())
    if "param" in given:
        given["params"] = _params(given.pop("param"))
    if out is not None:
        require_usable(expanded(out))
        given |= {"out": out} if command in _RESUMABLE else {}
    # A user's strategy may print, and standard output is kept for the result.
    with redirect_stdout(sys.stderr), _announcing_compilation(), _progress() as progress:
        report = attrgetter(command)(runners)(*arguments, progress=progress, **given)
    saves = out is not None or (wants_report and (not as_json or command == "reproduce"))
    unsaved, page = (
        Scope("this run", [] if saves else output.options(), (), "it saves nothing"),
        None,
    )
    report.notes += check_options(output.chosen, [unsaved])
    try:  # Saved first, so that a closed pipe loses nothing; shown even if saving fails.
        if saves:
            if any(len(result.bars) > _SLOW_TO_SAVE for result in report.results):
                _tell("Writing the report.")
            page = report.save(
                out or _default_folder(command, report), table_format=output.table_format
            )
    finally:
        _show(report, as_json, page)
    return 0 if report.passed else NOT_PASSED


def perform(command: str, arguments: list[str], options: dict[str, object]) -> None:
    """Run a command with the options that the user gave, and exit."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A console's code page may lack a symbol's letters.
            stream.reconfigure(errors="replace")
    given = {name: value for name, value in options.items() if value not in (None, False, [])}
    try:
        code = _perform(command, arguments, dict(given))
    except KalmanbtError as error:
        _tell("Error: " + "\n".join(map(printable, str(error).split("\n"))))
        code = BAD_INPUT
    except BrokenPipeError:
        _silence(sys.stdout)
        code = CLOSED_PIPE
    except OSError as error:
        _tell(
            f"Error: {printable(str(error))}. Check the path, its permissions and the free space."
        )
        code = BAD_INPUT
    except KeyboardInterrupt:
        advice = " Add --resume to the same command to continue."
        _tell("Interrupted." + (advice if command in _RESUMABLE and "out" in given else ""))
        code = INTERRUPTED
    except SystemExit as stop:
        _tell(f"Error: your code ended the run with sys.exit({stop.code!r}).")
        code = BAD_INPUT
    except MemoryError:
        _tell("Error: out of memory. Use fewer bars, a smaller grid or fewer --workers.")
        code = FAULT
    except Exception:  # Python's own exit code would be that of look-ahead, or of withheld orders.
        _tell(f"{traceback.format_exc()}This is a fault in kalmanbt. Please report it.")
        code = FAULT
    raise typer.Exit(code)
