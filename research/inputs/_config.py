"""Runners remember their arguments for settings.toml, and take them back with `config`."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import ParamSpec

from kalmanbt import InputError, listing
from kalmanbt.reports import Report
from kalmanbt.research.inputs._drift import drift_notes
from kalmanbt.settings import ARGUMENTS, COMMANDS, OPTIONS, Arguments, checked, document, options_of

Parameters = ParamSpec("Parameters")
# How and where a run was carried out, which has no bearing on its result.
_PASSING = ("progress", "out", "refresh", "resume", "scheduler", "workers", "block_size", "config")
METHOD_NAMES = ("methods", "method", "filter")


def is_given(value: object) -> bool:
    return value is not None and not (isinstance(value, tuple | list | dict) and not value)


def merged(stored: Arguments, given: Mapping[str, object]) -> dict[str, object]:
    """The caller's arguments over the file's."""
    given = {name: value for name, value in given.items() if is_given(value)}
    replaced = {*given, *(METHOD_NAMES if given.keys() & set(METHOD_NAMES) else ())}
    if missing := [name for name in stored.unsaved if name not in replaced]:
        raise InputError(
            f"That run had Python objects for {listing(missing)}, which --config cannot hold. "
            "Give them again."
        )
    kept = {n: value for n, value in stored.values.items() if n not in replaced or n == "data"}
    values = replace(stored, values=kept).values_from(Path())
    old, new = stored.values.get("params"), given.get("params")
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        given["params"] = {**old, **new}
    if not isinstance(values.get("symbols", []), list):
        values["symbols"] = [values["symbols"]]
    return values | given


def documented(runner: Callable[Parameters, Report]) -> Callable[Parameters, Report]:
    """Its docstring gains its keywords and its command's options, as `--help` describes them."""
    own = [
        name
        for name in inspect.signature(runner).parameters
        if name in ARGUMENTS and f"  {name}: " not in (runner.__doc__ or "")
    ]
    group = "journal." if ".journal." in runner.__module__ else ""
    document(runner, [*own, *options_of(group + runner.__name__)])
    return runner


def repeatable(runner: Callable[Parameters, Report]) -> Callable[Parameters, Report]:
    command, parameters = runner.__name__, inspect.signature(runner).parameters
    takes_strategy = "strategy" in parameters
    defaults = {n: p.default for n, p in parameters.items() if p.default is not p.empty}

    def from_file(stored: Arguments, given: Mapping[str, object]) -> dict[str, object]:
        values = merged(stored, given)
        own = next((name for name in METHOD_NAMES if name in parameters), None)
        for name in set(METHOD_NAMES) & values.keys() if own else ():
            values[str(own)] = values.pop(name)
        if stored.command in COMMANDS and stored.command != command:
            foreign = set(options_of(stored.command)) - set(options_of(command))
            foreign |= {"strategy", "trade", "grid"} - parameters.keys()
            if unused := foreign & values.keys():
                raise InputError(
                    f"These settings are of {stored.command}, and {command} has no "
                    f"{listing(sorted(unused))}. Run kalmanbt {stored.command} --config instead."
                )
        if "symbols" in values and "symbols" not in parameters:
            raise InputError(f"{command} takes no symbols.")
        return ({"grid": ()} if "grid" in parameters else {}) | values

    @wraps(runner)
    def remembering(*arguments: object, **keywords: object) -> Report:
        given: dict[str, object] = (
            {"strategy": arguments[0]} if takes_strategy and arguments else {}
        )
        given |= {"symbols": arguments[takes_strategy:], **keywords}
        stored, is_overridden = (
            None,
            any(is_given(given[name]) for name in given.keys() - set(_PASSING)),
        )
        if (file := given.pop("config", None)) is not None:
            if not isinstance(file, str | os.PathLike):
                raise InputError(f"--config must be a file; got {file!r}.")
            given = from_file(stored := Arguments.read(file), given)
        values, own = defaults | given, dict(given)
        if takes_strategy and not is_given(given.get("strategy")):
            raise InputError(f"Name your file, as in: kalmanbt {command} idea.py KO --data sample")
        leading = [own.pop("strategy")] if takes_strategy else []
        symbols = own.pop("symbols", ())
        assert isinstance(symbols, list | tuple)
        call: Callable[..., Report] = runner
        report = call(*leading, *symbols, **own)
        report._arguments = remembered(command, values)
        if stored is not None:
            report.notes[:0] = drift_notes(
                stored, report, is_overridden or stored.command != command
            )
        return report

    return documented(remembering)


def remembered(command: str, values: Mapping[str, object]) -> Arguments:
    kept = {name: v for name, v in values.items() if name not in _PASSING and is_given(v)}
    numbers = {n: checked(n, v) for n, v in kept.items() if n in OPTIONS and isinstance(v, str)}
    kept |= {name: value for name, value in numbers.items() if isinstance(value, int | float)}
    return Arguments.of(command, kept)
