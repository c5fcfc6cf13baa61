"""What each argument means, for `--help` and for the docstrings of runners and indicators."""

import inspect
import textwrap
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from kalmanbt.settings._commands import OPTIONS, require_free_names
from kalmanbt.settings._methods import HEDGE_METHODS, TREND_METHODS


class Argument(NamedTuple):
    """The help for an argument that is not one of the options, such as --data or --out.

    `kind` is its type on the command line, and `in_python` adds to the help of a runner's keyword.
    """

    kind: type
    metavar: str
    help: str
    in_python: str = ""


_HEDGES = ", ".join(HEDGE_METHODS)
_TRENDS = ", ".join(TREND_METHODS)
_OWN = "or FILE.py:Class of your own."
_CLASSES = "Your class, or an instance of it, works too."
_ANY = f"{_HEDGES}; for one symbol {_TRENDS}; {_OWN}"
ARGUMENTS = {
    "data": Argument(
        list[str],
        "PATH",
        "A file, a folder or the word sample; or several. Default: Yahoo.",
        "A Series, a DataFrame or a dict of those by symbol works too.",
    ),
    "methods": Argument(str, "A,B", f"One or more of {_ANY}", _CLASSES),
    "method": Argument(str, "NAME", f"One of {_ANY}", _CLASSES),
    "filter": Argument(str, "A,B", f"One or more of {_TRENDS}, {_OWN}", _CLASSES),
    "param": Argument(list[str], "NAME=VALUE", "A parameter of your own class. Repeatable."),
    "params": Argument(dict, "", "The parameters of your own classes, by name."),
    "grid": Argument(
        list[str],
        "NAME=VALUES",
        "An option's values: a list such as 0.5,1,2, or FIRST:LAST:COUNT such as 20:200:10 or "
        "1e-7:1e-3:log50. Give one for each axis.",
        "A dict from names to lists, or to such text, works too.",
    ),
    "formation": Argument(
        str,
        "N|DATE",
        "Bars to test pairs on. Default: 504; for scan 756, at most half, or give a last date.",
    ),
    "trade": Argument(
        list[str], "A,B", "A sleeve: a pair, a basket or one symbol. Give one for each sleeve."
    ),
    "holdings": Argument(
        str,
        "FILE",
        "What you hold now: your broker's export, or the columns symbol and shares.",
        "A dict from symbols to shares works too.",
    ),
    "fills": Argument(str, "FILE", "Your broker's export of executions and other cash movements."),
    "map": Argument(
        list[str],
        "BROKER=OURS",
        "A broker's symbol, and the one that the prices have for it. Repeatable.",
        "A dict works too.",
    ),
    "accept": Argument(bool, "", "Give the orders this once, whatever would withhold them."),
    "date": Argument(str, "DATE", "The day on which it happened; for a share, its ex-date."),
    "deposit": Argument(str, "X", "Cash paid in, or if negative, taken out."),
    "split": Argument(str, "SYMBOL=RATIO", "New shares for each old one, as in KO=2 or KO=1:10."),
    "dividend": Argument(str, "SYMBOL=PER_SHARE", "Cash paid for each share, as in KO=0.44."),
    "out": Argument(
        str,
        "DIR",
        "Folder for the results.",
        "A runner keeps only its finished blocks there, for `resume`; `.save(out)` adds the rest.",
    ),
    "rule_params": Argument(dict, "", "The parameters of a `rule` of your own, by name."),
    "bars_a_year": Argument(int, "", "Turns the yearly `vol_target` into a bar's. Default: 252."),
    "progress": Argument(object, "", "Is called with a label, the work done and the total."),
    "json": Argument(bool, "", "Print JSON only. Writes a report only with --out."),
    "no_report": Argument(bool, "", "Print the table, and write no report."),
}
require_free_names(ARGUMENTS)


def option_help(name: str, default: object = None) -> str:
    """Return an option's help, ending in its default, or in another `default` if one is given."""
    option = OPTIONS[name]
    default = option.default if default is None else default
    if not option.metavar or default is None:
        return option.help
    shown = f"{default:g}" if isinstance(default, float) else default
    return f"{option.help.partition(' Default: ')[0].rstrip('.')}. Default: {shown}."


def add_args_to_docstring(
    target: object, names: Iterable[str], defaults: Mapping[str, object] = {}
) -> None:
    """Add parameters to a docstring, which may end in an `Args:` section of its own."""
    text = inspect.cleandoc(target.__doc__ or "")
    lines = [text if "\nArgs:" in text else f"{text}\n\nArgs:"]
    for name in names:
        if argument := ARGUMENTS.get(name):
            meaning = f"{argument.help} {argument.in_python}"
        else:
            meaning = option_help(name, defaults.get(name))
        entry = f"    {name}: {meaning}"
        lines += textwrap.wrap(entry, 88, subsequent_indent=" " * 8, break_on_hyphens=False)
    target.__doc__ = "\n".join(lines)
