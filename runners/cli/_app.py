"""The commands and their help. Options come from `kalmanbt.settings`."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Annotated, get_args

import typer
from typer.core import TyperCommand, TyperGroup

from kalmanbt import __version__
from kalmanbt.runners.cli._shell import perform
from kalmanbt.settings import ARGUMENTS, COMMANDS, JOURNAL, OPTIONS, flag, option_help

# The commands as --help lists them, by purpose.
_PURPOSES = {
    "Backtest an idea": ("compare", "trend", "run", "portfolio"),
    "Search for settings or pairs": ("sweep", "walkforward", "scan"),
    "Check your prices, your code or our results": ("prices", "check", "reproduce"),
    "Get orders to trade": ("signal", "journal"),
}
_PURPOSE_OF = {name: purpose for purpose, names in _PURPOSES.items() for name in names}


class _PlainHelp:
    """Shows the --help flag with no type beside it."""

    def get_help_option(self, context: typer.Context) -> object:
        if (option := super().get_help_option(context)) is not None:  # type: ignore[misc]
            option.metavar = " "  # Otherwise "<bool>".
        return option


class _Command(_PlainHelp, TyperCommand):  # type: ignore[misc]
    """One command, such as `compare`."""


class _Group(_PlainHelp, TyperGroup):  # type: ignore[misc]
    """A command that has commands of its own: `kalmanbt`, and `journal`."""


class _TopGroup(_Group):
    """The `kalmanbt` command, which lists its commands by purpose."""

    def list_commands(self, context: object) -> list[str]:
        return sorted(self.commands, key=list(_PURPOSE_OF).index)


app = typer.Typer(
    cls=_TopGroup,
    help="Backtest Kalman filter strategies, and see what an account would have earned.\n\n"
    "Start with: kalmanbt compare",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

journal = typer.Typer(
    cls=_Group,
    help="Paper-trade or follow a strategy each evening, in one file.\n\n"
    "Start with: kalmanbt journal open --help",
    no_args_is_help=True,
)
app.add_typer(journal, name="journal", rich_help_panel=_PURPOSE_OF["journal"])

# What most people need, around each command's own options at the top of its help.
_BEFORE_OWN = ("data", "start", "end")
_AFTER_OWN = ("cost_bps", "fill", "cash", "config", "out", "json")
Names = list[str] | None
Command = Callable[..., None]


def _parameter(name: str, panel: str, aliases: Iterable[str]) -> inspect.Parameter:
    """Return the parameter from which Typer makes a flag, under a heading of the help."""
    if name in ARGUMENTS:
        kind, metavar, text, _ = ARGUMENTS[name]
    else:
        metavar = OPTIONS[name].metavar
        text = option_help(name)
        kind = str if metavar else bool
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


def _common_first(groups: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Return each option's heading in the order of the help, with the most used options on top."""
    usual = {name: panel for panel, names in groups.items() for name in names}
    first = [name for name in (*_BEFORE_OWN, *groups["Options"], *_AFTER_OWN) if name in usual]
    return dict.fromkeys(first, "Options") | {n: p for n, p in usual.items() if n not in first}


def _options(
    panels: Mapping[str, Sequence[str]], own: Sequence[str], report: bool
) -> list[inspect.Parameter]:
    """Return a command's flags: its `own`, those in its `panels`, and those for output."""
    panels = dict(panels)
    groups = {
        "Options": [*(name for name in own if name != "param"), *panels.pop("Options", ())],
        **panels,
        "Your own code": [name for name in own if name == "param"],
        "Data": ["data", *panels["Data"]] if "Data" in panels else [],
        "Output": ["out", "json", *(["no_report", "table_format"] if report else [])],
    }
    # Where a command takes a pair or one symbol, the words of compare and trend both work.
    for_trends = ["--filter"] if "Trend" in panels else []
    aliases = {"methods": ["--method", *for_trends], "method": ["--methods", *for_trends]}
    panel_of = _common_first(groups)
    return [_parameter(name, panel, aliases.get(name, [])) for name, panel in panel_of.items()]


def _help_texts(function: Command) -> tuple[str, str]:
    """Return the text above a command's options in its help, and the examples below them."""
    summary, _, examples = inspect.cleandoc(function.__doc__ or "").partition("Examples:\n")
    # Typer's own table of arguments would show their Python types.
    for parameter in inspect.signature(function).parameters.values():
        _, argument = get_args(parameter.annotation)
        summary += f"{argument.metavar}: {argument.help}\n\n"
    lines = ["Examples:", *(line.strip() for line in examples.splitlines())]
    return summary, "\n\n".join(lines)


def _command(*own: str, report: bool = True) -> Callable[[Command], Command]:
    """Register the runner of the function's name, with the function's arguments and help.

    Its options are its `own` and those that the settings give it. journal_open is `journal open`.
    """

    def register(function: Command) -> Command:
        @wraps(function)
        def command(file: str | None = None, symbols: Names = None, **given: object) -> None:
            arguments = [*filter(None, [file]), *(symbols or [])]
            perform(function.__name__.replace("_", "."), arguments, given)

        group, _, name = function.__name__.rpartition("_")
        panels = (JOURNAL if group else COMMANDS)[name]
        signature = inspect.signature(function)
        parameters = [*signature.parameters.values(), *_options(panels, own, report)]
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]

        summary, examples = _help_texts(function)
        parent = journal if group else app
        purpose = "Commands" if group else _PURPOSE_OF[name]
        add_to_parent = parent.command(
            name, cls=_Command, help=summary, epilog=examples, rich_help_panel=purpose
        )
        add_to_parent(command)
        return function

    return register


def _symbols(metavar: str, text: str) -> object:
    """Declare a positional argument, which the command's own help text describes."""
    return typer.Argument(metavar=metavar, help=text, hidden=True)


Pair = Annotated[
    Names, _symbols("Y X", "two to eight symbols or files. Default: KO PEP from the sample.")
]
PairOrOne = Annotated[
    Names, _symbols("Y X", "a pair or basket; or one symbol, for trend. Default: KO PEP.")
]
Some = Annotated[Names, _symbols("SYMBOL", "a symbol or a file of prices.")]
File = Annotated[str | None, _symbols("FILE.py", "your file; add :Class if it holds several.")]
Journal = Annotated[str, _symbols("FILE", "the journal.")]
Export = Annotated[str, _symbols("FILE", "your broker's export of holdings or executions.")]
Matched = Annotated[Names, _symbols("SYMBOL", "a symbol to match the broker's against.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"kalmanbt {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, metavar=" ", help="Show the version."),
    ] = False,
) -> None:
    """Declare --version, the one option that comes before any command."""


@_command("methods", "param")
def compare(symbols: Pair = None) -> None:
    """Trade a pair or a basket with several hedge methods, side by side.

    The methods are rolling-ls, kalman and kalman-momentum, unless you name others.

    Examples:
        kalmanbt compare
        kalmanbt compare XOM CVX --data sample --cost-bps 5 --fill next-close
        kalmanbt compare XOM CVX RRC --data sample --methods johansen,kalman
        kalmanbt compare EWA EWC --start 2013 --end 2022
    """


@_command("filter", "param")
def trend(symbols: Some = None) -> None:
    """Follow trends with a filter, beside a moving average and buy-and-hold.

    With no symbols: SP500 from the sample.

    Examples:
        kalmanbt trend --start 2020 --end 2020
        kalmanbt trend AAPL MSFT --data sample --filter adaptive,velocity --long-only
    """


@_command()
def reproduce() -> None:
    """Run the published experiments, into results/.

    Examples:
        kalmanbt reproduce --offline
        kalmanbt reproduce --data pairs.csv --data trends.csv
    """


@_command("param")
def run(file: File = None, symbols: Some = None) -> None:
    """Backtest a Backtrader strategy of your own.

    Examples:
        kalmanbt run idea.py KO PEP --data sample --param period=60
        kalmanbt run idea.py:Breakout SP500 --data sample --sizer percent:90 --evidence full
    """


@_command(report=False)
def prices(symbols: Some = None) -> None:
    """Show what was read from files or Yahoo, and how.

    Examples:
        kalmanbt prices sample
        kalmanbt prices export.csv --decimal , --date-format %d/%m/%Y
    """


@_command("grid", "methods", "param")
def sweep(symbols: PairOrOne = None) -> None:
    """Backtest a whole grid of settings, and judge the best.

    The method is kalman for a pair or basket and adaptive for one symbol, unless you name others.

    Examples:
        kalmanbt sweep --grid alpha=1e-7:1e-3:log50 --grid threshold=0.5:2:16
        kalmanbt sweep SP500 --data sample --filter steady --grid q-over-r=1e-5:1:log60
    """


@_command("grid", "methods", "param")
def walkforward(symbols: PairOrOne = None) -> None:
    """Choose settings on the past, trade the next stretch, and repeat.

    Examples:
        kalmanbt walkforward --grid threshold=0.5,1,2 --grid z-window=20:200:10 --cost-bps 5
    """


@_command("formation", "method", "param")
def scan(symbols: Some = None) -> None:
    """Test every pair for cointegration, then trade the best on later bars.

    With no symbols: all in --data. With no data either: the sample.

    Examples:
        kalmanbt scan --top 5
        kalmanbt scan --data universe.csv --formation 2017-12-31 --cost-bps 5
    """


@_command("trade", "formation", "methods", "param")
def portfolio(symbols: Some = None) -> None:
    """Compare methods on one account of many pairs, baskets or trends.

    Name the sleeves with --trade. Otherwise pairs are chosen as time goes by.

    They come from the symbols, from all in --data, or from the sample.

    Examples:
        kalmanbt portfolio --lags 1 --top 5 --cost-bps 5 --fill next-close
        kalmanbt portfolio --trade KO,PEP --trade XOM,CVX --trade SP500 --data sample
        kalmanbt portfolio --data stocks.csv --members members.csv --benchmark SPY
    """


@_command("param", report=False)
def check(file: File = None, symbols: Some = None) -> None:
    """Find look-ahead in a strategy. Exits with 1 if there is any.

    The file may hold an estimator or a rule instead, or you can name a built-in method.

    Examples:
        kalmanbt check idea.py KO PEP --data sample
        kalmanbt check kalman KO PEP --data sample
    """


@_command("holdings", "map", "method", "param", report=False)
def signal(symbols: PairOrOne = None) -> None:
    """Give the position to hold after the latest bar, and the orders that get there.

    Examples:
        kalmanbt signal KO PEP --data sample --cash 50000 --whole-shares
        kalmanbt signal SPY --start 2024 --json
        kalmanbt signal --config research/settings.toml --holdings mine.csv --out today
    """


@_command("method", "map", "accept", "param", report=False)
def journal_open(file: Journal, symbols: PairOrOne = None) -> None:
    """Start an account, flat on the last bar, and give its first orders.

    Exits with 1 if the orders are withheld.

    Examples:
        kalmanbt journal open ko.journal --config research/settings.toml --cash 50000
        kalmanbt journal open ko.journal KO PEP --data sample --cash 50000 --end 2022-10-21
    """


@_command("fills", "holdings", "map", "accept", report=False)
def journal_update(file: Journal) -> None:
    """Add the new bars and your broker's files, and give this evening's orders.

    Exits with 1 if the orders are withheld.

    Examples:
        kalmanbt journal update ko.journal --out today
        kalmanbt journal update ko.journal --data last_month.csv --fills trades.csv
    """


@_command("date", "deposit", "split", "dividend", report=False)
def journal_record(file: Journal) -> None:
    """Enter a deposit, or a split or dividend that the prices do not show.

    Examples:
        kalmanbt journal record ko.journal --date 2022-11-15 --deposit 20000
        kalmanbt journal record ko.journal --date 2022-11-30 --dividend KO=0.44
    """


@_command()
def journal_report(file: Journal) -> None:
    """Say whether the account is doing what the backtest said, and why not.

    Examples:
        kalmanbt journal report ko.journal --out review
    """


@_command("map", report=False)
def journal_read(file: Export, symbols: Matched = None) -> None:
    """Show what a broker's export is read as.

    Examples:
        kalmanbt journal read positions.csv
    """
