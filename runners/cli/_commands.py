"""The commands and their help. Options come from the one table in `kalmanbt._options`."""

import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any

import typer

from kalmanbt import __version__
from kalmanbt._options import (
    DATA,
    EVIDENCE,
    EXECUTION,
    JOB,
    OPTIONS,
    PAIRS,
    REPRODUCE,
    SCAN_PAIRS,
    TREND,
    flag,
)
from kalmanbt.runners.cli._shell import perform

app = typer.Typer(
    help="Backtest Kalman filter strategies, and see what an account would have earned.\n\n"
    "Start with: kalmanbt compare",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

# Arguments that are not settings of a backtest: type, placeholder and help.
_OTHERS: dict[str, tuple[Any, str, str]] = {
    "data": (list[str], "PATH", "A file, a folder or the word sample. Repeatable. Default: Yahoo."),
    "methods": (str, "A,B", "Built-in names, or FILE.py:Class of your own, joined by commas."),
    "method": (str, "NAME", "A built-in name, or FILE.py:Class of your own."),
    "filter": (str, "A,B", "adaptive, steady, velocity, or FILE.py:Class of your own."),
    "param": (list[str], "NAME=VALUE", "A parameter of your own class. Repeatable."),
    "grid": (
        list[str],
        "NAME=VALUES",
        "Values as 0.5,1,2 or 20:200:10 or 1e-7:1e-3:log50. Repeatable.",
    ),
    "formation": (
        str,
        "N|DATE",
        "Bars to test on, or their last date. Default: 756, at most half.",
    ),
    "out": (str, "DIR", "Folder for the report, charts and tables."),
    "json": (bool, "", "Print JSON only. Writes a report only with --out."),
    "no_report": (bool, "", "Print the table, and write no report."),
}
Command = Callable[..., None]


def _parameter(name: str, panel: str, aliases: Iterable[str]) -> inspect.Parameter:
    if name in _OTHERS:
        kind, metavar, text = _OTHERS[name]
    else:
        option = OPTIONS[name]
        kind, metavar, text = str if option.metavar else bool, option.metavar, option.help
        if option.metavar and option.default is not None:
            default = f"{option.default:g}" if isinstance(option.default, float) else option.default
            text = f"{text.rstrip('.')}. Default: {default}."
    details = typer.Option(
        flag(name),
        *aliases,
        help=text,
        metavar=metavar or " ",
        rich_help_panel=panel,
        show_default=False,
    )
    annotation = Annotated[kind if kind is bool else kind | None, details]  # type: ignore[valid-type]
    empty = False if kind is bool else None
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=empty, annotation=annotation
    )


def _command(
    *own: str, data: Iterable[str] = DATA, report: bool = True, **panels: Iterable[str]
) -> Callable[[Command], Command]:
    """Register a command whose `**options` are its `own` and those of each panel."""
    output = ["out", "json", *(["no_report", "table_format"] if report else [])]
    # Where a command takes a pair or one symbol, the words of compare and trend both work.
    aliases = {"methods": ["--method", "--filter"], "method": ["--methods", "--filter"]}
    groups = {
        "Options": [name for name in own if name not in aliases],
        "Method": [name for name in own if name in aliases],
        **{k.title(): v for k, v in panels.items()},
        "Data": ["data", *data],
        "Output": output,
    }

    def register(function: Command) -> Command:
        signature = inspect.signature(function)
        arguments = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        options = [
            _parameter(name, panel, aliases.get(name, [])[: 1 + ("trend" in panels)])
            for panel, names in groups.items()
            for name in names
        ]
        function.__signature__ = signature.replace(parameters=arguments + options)  # type: ignore[attr-defined]
        summary, _, examples = inspect.cleandoc(function.__doc__ or "").partition("Examples:\n")
        lines = ["Examples:", *(line.strip() for line in examples.splitlines())]
        app.command(help=summary, epilog="\n\n".join(lines))(function)
        return function

    return register


def _symbols(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, show_default=False)


Names = list[str] | None
Pair = Annotated[Names, _symbols("Y X", "Two symbols or files. Default: KO PEP from the sample.")]
PairOrOne = Annotated[Names, _symbols("Y X", "A pair, or one symbol for trend. Default: KO PEP.")]
Some = Annotated[Names, _symbols("SYMBOL...", "Symbols or files.")]
File = Annotated[str, _symbols("FILE.py", "Your file; add :Class if it holds several.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"kalmanbt {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Only holds --version."""


@_command("methods", "param", pairs=PAIRS, execution=EXECUTION, evidence=EVIDENCE)
def compare(symbols: Pair = None, **options: Any) -> None:
    """Trade a pair with several hedge methods, side by side.

    Methods: rolling-ls, kalman and kalman-momentum by default; also ls and kalman-partial.

    Examples:
        kalmanbt compare
        kalmanbt compare XOM CVX --data sample --cost-bps 5 --fill next-close
        kalmanbt compare EWA EWC --start 2013 --end 2022
    """
    perform("compare", symbols or [], options)


@_command("filter", "param", trend=TREND, execution=EXECUTION, evidence=EVIDENCE)
def trend(symbols: Some = None, **options: Any) -> None:
    """Follow trends with a filter, beside a moving average and buy-and-hold.

    With no symbols: SP500 from the sample.

    Examples:
        kalmanbt trend --start 2020 --end 2020
        kalmanbt trend AAPL MSFT --data sample --filter adaptive,velocity --long-only
    """
    perform("trend", symbols or [], options)


@_command(data=REPRODUCE)
def reproduce(**options: Any) -> None:
    """Run the published experiments, into results/.

    Examples:
        kalmanbt reproduce --offline
        kalmanbt reproduce --data pairs.csv --data trends.csv
    """
    perform("reproduce", [], options)


@_command("param", execution=EXECUTION, evidence=EVIDENCE)
def run(file: File, symbols: Some = None, **options: Any) -> None:
    """Backtest a Backtrader strategy of your own.

    Examples:
        kalmanbt run idea.py KO PEP --data sample --param period=60
        kalmanbt run idea.py:Breakout SP500 --data sample --evidence full
    """
    perform("run", [file, *(symbols or [])], options)


@_command(report=False)
def prices(symbols: Some = None, **options: Any) -> None:
    """Show what was read from files or Yahoo, and how.

    Examples:
        kalmanbt prices sample
        kalmanbt prices export.csv --decimal , --date-format %d/%m/%Y
    """
    perform("prices", symbols or [], options)


@_command("grid", "methods", "param", "top", pairs=PAIRS, trend=TREND, execution=EXECUTION, job=JOB)
def sweep(symbols: PairOrOne = None, **options: Any) -> None:
    """Backtest a whole grid of settings, and judge the best.

    The method is kalman for a pair and adaptive for one symbol, unless you name others.

    Examples:
        kalmanbt sweep --grid alpha=1e-7:1e-3:log50 --grid threshold=0.5:2:16
        kalmanbt sweep SP500 --data sample --filter steady --grid q-over-r=1e-5:1:log60
    """
    perform("sweep", symbols or [], options | {"grid": options["grid"] or ()})


@_command(
    *("grid", "methods", "param", "lookback", "step", "growing"),
    pairs=PAIRS,
    trend=TREND,
    execution=EXECUTION,
    job=JOB,
)
def walkforward(symbols: PairOrOne = None, **options: Any) -> None:
    """Choose settings on the past, trade the next stretch, and repeat.

    Examples:
        kalmanbt walkforward --grid threshold=0.5,1,2 --grid z-window=20:200:10 --cost-bps 5
    """
    perform("walkforward", symbols or [], options | {"grid": options["grid"] or ()})


@_command(
    "formation",
    "top",
    "fdr",
    "lags",
    "method",
    "param",
    pairs=SCAN_PAIRS,
    execution=EXECUTION,
    job=JOB,
)
def scan(symbols: Some = None, **options: Any) -> None:
    """Test every pair for cointegration, then trade the best on later bars.

    With no symbols: all in --data. With no data either: the sample.

    Examples:
        kalmanbt scan --top 5
        kalmanbt scan --data universe.csv --formation 2017-12-31 --cost-bps 5
    """
    perform("scan", symbols or [], options)


@_command("param", "cuts", report=False, pairs=PAIRS, trend=TREND, execution=EXECUTION)
def check(file: File, symbols: Some = None, **options: Any) -> None:
    """Find look-ahead in a strategy. Exits with 1 if there is any.

    In place of a file you can name a built-in method.

    Examples:
        kalmanbt check idea.py KO PEP --data sample
        kalmanbt check kalman KO PEP --data sample
    """
    perform("check", [file, *(symbols or [])], options)


@_command("method", "param", report=False, pairs=PAIRS, trend=TREND, execution=EXECUTION)
def signal(symbols: PairOrOne = None, **options: Any) -> None:
    """Give the position to hold after the latest bar.

    Examples:
        kalmanbt signal KO PEP --data sample --cash 50000 --whole-shares
        kalmanbt signal SPY --start 2024 --refresh --json
    """
    perform("signal", symbols or [], options)
