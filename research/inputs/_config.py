"""Decorators with which runners save their arguments for settings.toml, and read them back."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import ParamSpec

from kalmanbt import InputError, join_names
from kalmanbt.reports import Report
from kalmanbt.research.inputs._drift import drift_notes
from kalmanbt.settings import (
    ARGUMENTS,
    COMMANDS,
    OPTIONS,
    Arguments,
    add_args_to_docstring,
    check_option,
    options_of,
)

Parameters = ParamSpec("Parameters")
# Arguments that say how and where a run is carried out. They cannot change its result.
_NOT_SAVED = (
    "progress",
    "out",
    "refresh",
    "resume",
    "scheduler",
    "workers",
    "block_size",
    "config",
)
# What the different commands call the argument that names their methods.
METHOD_NAMES = ("methods", "method", "filter")


def is_given(value: object) -> bool:
    """Whether an argument has a value: it is neither None nor an empty tuple, list or dict."""
    is_empty = isinstance(value, tuple | list | dict) and not value
    return value is not None and not is_empty


def merge_arguments(stored: Arguments, given: Mapping[str, object]) -> dict[str, object]:
    """Combine a settings file's arguments with the caller's, which win.

    The two sets of `params` are merged by name. The file's paths are changed to count from the
    working directory.
    """
    given = {name: value for name, value in given.items() if is_given(value)}
    overridden = set(given)
    if overridden & set(METHOD_NAMES):
        overridden.update(METHOD_NAMES)
    if missing := [name for name in stored.unsaved if name not in overridden]:
        raise InputError(
            f"That run had Python objects for {join_names(missing)}, which --config cannot hold. "
            "Give them again."
        )

    # `data` stays even if it is overridden, since it decides whether a symbol is read as a path.
    kept = {
        name: value
        for name, value in stored.values.items()
        if name not in overridden or name == "data"
    }
    values = replace(stored, values=kept).values_from(Path())

    stored_params = stored.values.get("params")
    given_params = given.get("params")
    if isinstance(stored_params, Mapping) and isinstance(given_params, Mapping):
        given["params"] = {**stored_params, **given_params}
    if not isinstance(values.get("symbols", []), list):
        values["symbols"] = [values["symbols"]]
    return values | given


def document_options(runner: Callable[Parameters, Report]) -> Callable[Parameters, Report]:
    """Add a runner's keywords and its command's options to its docstring, in `--help`'s words."""
    undescribed = [
        name
        for name in inspect.signature(runner).parameters
        if name in ARGUMENTS and f"  {name}: " not in (runner.__doc__ or "")
    ]
    prefix = "journal." if ".journal." in runner.__module__ else ""
    add_args_to_docstring(runner, [*undescribed, *options_of(prefix + runner.__name__)])
    return runner


def _arguments_from_config(
    stored: Arguments,
    given: Mapping[str, object],
    command: str,
    parameters: Mapping[str, inspect.Parameter],
) -> dict[str, object]:
    """Merge a settings file with the caller's arguments, for a runner with these `parameters`.

    The file may be another command's, if it holds nothing that this command lacks.
    """
    values = merge_arguments(stored, given)

    method_keyword = next((name for name in METHOD_NAMES if name in parameters), None)
    if method_keyword:
        for name in set(METHOD_NAMES) & values.keys():
            values[method_keyword] = values.pop(name)

    if stored.command in COMMANDS and stored.command != command:
        foreign = set(options_of(stored.command)) - set(options_of(command))
        foreign |= {"strategy", "trade", "grid"} - parameters.keys()
        if unusable := foreign & values.keys():
            raise InputError(
                f"These settings are of {stored.command}, and {command} has no "
                f"{join_names(sorted(unusable))}. Run kalmanbt {stored.command} --config instead."
            )
    if "symbols" in values and "symbols" not in parameters:
        raise InputError(f"{command} takes no symbols.")

    if "grid" in parameters:  # An empty grid gets our own error, and a missing one a TypeError.
        return {"grid": ()} | values
    return values


def repeatable(runner: Callable[Parameters, Report]) -> Callable[Parameters, Report]:
    """Let a runner take its arguments from a `config` file, and keep them on its report.

    The report saves them as settings.toml. A run that repeats such a file gets a note if its prices
    or code have changed since. The runner's options are also added to its docstring.
    """
    command = runner.__name__
    parameters = inspect.signature(runner).parameters
    takes_strategy = "strategy" in parameters
    defaults = {
        name: parameter.default
        for name, parameter in parameters.items()
        if parameter.default is not parameter.empty
    }

    @wraps(runner)
    def run_and_record(*arguments: object, **keywords: object) -> Report:
        """Call the runner with any `config` file merged in, and record its arguments."""
        # Give the positional arguments the names that they have in settings.toml.
        given: dict[str, object] = {}
        if takes_strategy and arguments:
            given["strategy"] = arguments[0]
            arguments = arguments[1:]
        given |= {"symbols": arguments, **keywords}
        is_overridden = any(is_given(given[name]) for name in given.keys() - set(_NOT_SAVED))

        stored = None
        if (file := given.pop("config", None)) is not None:
            if not isinstance(file, str | os.PathLike):
                raise InputError(f"--config must be a file; got {file!r}.")
            stored = Arguments.read(file)
            given = _arguments_from_config(stored, given, command, parameters)
        if takes_strategy and not is_given(given.get("strategy")):
            raise InputError(f"Name your file, as in: kalmanbt {command} idea.py KO --data sample")

        runner_keywords = dict(given)
        strategy = [runner_keywords.pop("strategy")] if takes_strategy else []
        symbols = runner_keywords.pop("symbols", ())
        assert isinstance(symbols, list | tuple)
        call: Callable[..., Report] = runner
        report = call(*strategy, *symbols, **runner_keywords)

        report._arguments = arguments_to_save(command, defaults | given)
        if stored is not None:
            is_changed_call = is_overridden or stored.command != command
            report.notes[:0] = drift_notes(stored, report, is_changed_call)
        return report

    return document_options(run_and_record)


def arguments_to_save(command: str, values: Mapping[str, object]) -> Arguments:
    """Pick the arguments that a settings.toml saves: those that are set, and can affect the result.

    A numeric option that was given as text is saved as a number.
    """
    saved = {
        name: value for name, value in values.items() if name not in _NOT_SAVED and is_given(value)
    }
    parsed = {
        name: check_option(name, value)
        for name, value in saved.items()
        if name in OPTIONS and isinstance(value, str)
    }
    saved |= {name: value for name, value in parsed.items() if isinstance(value, int | float)}
    return Arguments.of(command, saved)
