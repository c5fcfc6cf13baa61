"""What a release promises: its public names, and that stored files keep opening."""

import dataclasses
import importlib
import inspect
import pkgutil
import shutil
from pathlib import Path

import backtrader as bt
import pandas as pd
import pytest

import kalmanbt
from helpers import ROOT
from kalmanbt import InputError
from kalmanbt.runners import open_results, prices, sweep
from kalmanbt.runners.cli._app import app, journal
from kalmanbt.settings._commands import OPTIONS

STORED = ROOT / "tests/stored"


def arguments(function):
    for parameter in inspect.signature(function).parameters.values():
        star = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        if parameter.name != "self":
            yield star + parameter.name


def members(value):
    if inspect.isfunction(value):
        return list(arguments(value))
    if not inspect.isclass(value) or issubclass(value, Exception):
        return []
    if issubclass(value, bt.LineIterator):
        return [
            *value.params._getkeys(),
            *(f"line:{name}" for name in value.lines.getlinealiases()),
        ]
    is_record = dataclasses.is_dataclass(value)
    names = [field.name for field in dataclasses.fields(value)] if is_record else []
    inherited = [vars(base) for base in value.__mro__ if base.__module__.startswith("kalmanbt")]
    for name, member in (item for members in inherited for item in members.items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            names.append(f"{name}({','.join(arguments(member))})")
        elif hasattr(member, "__get__"):
            names.append(name)
    if not (is_record or getattr(value, "_is_protocol", False)):
        names += arguments(value.__init__)
    return [name for name in names if not name.startswith("_")]


def public_surface():
    packages = [f"kalmanbt.{m.name}" for m in pkgutil.iter_modules(kalmanbt.__path__) if m.ispkg]
    packages += ["kalmanbt.indicators", "kalmanbt.strategies", "kalmanbt.runners"]
    packages += ["kalmanbt.runners.journal"]
    for module in map(importlib.import_module, sorted({"kalmanbt", *packages})):
        for name in getattr(module, "__all__", ()):
            yield " ".join([f"{module.__name__}.{name}", *members(getattr(module, name))])
    for command in (*app.registered_commands, *journal.registered_commands):
        yield " ".join([f"command {command.callback.__name__}", *arguments(command.callback)])
    yield from (f"option {name} = {option.default}" for name, option in OPTIONS.items())


def test_the_public_names_are_those_listed():
    """Add to the list when you add to the interface. Nothing on it may go."""
    assert list(public_surface()) == (STORED / "public-names.txt").read_text().splitlines()


@pytest.mark.parametrize("folder", ["results-1-csv", "results-1-parquet"])
def test_a_result_folder_of_format_1_opens_whole_and_can_be_replaced(folder):
    record, tables = open_results(STORED / folder)
    assert (record["command"], record["result"]["side"]) == ("signal", "long")
    assert tables["position"].to_dict("records") == [
        {"symbol": "=A", "shares": 8000, "close": 12.5, "value": 100_000}
    ]
    assert tables["summary"].loc[0, "date"] == "2020-01-10"
    shutil.copytree(STORED / folder, "out")
    prices("KO", data="sample").save("out")
    assert not list(Path("out").glob("position.*"))


def test_a_folder_from_a_later_release_is_left_alone():
    shutil.copytree(STORED / "results-1-csv", "out")
    record = Path("out/record.json")
    record.write_text(record.read_text().replace('"kalmanbt_format": 1', '"kalmanbt_format": 2'))
    with pytest.raises(InputError, match="Upgrade"):
        prices("KO", data="sample").save("out")


def test_a_price_cache_of_format_1_is_read_offline():
    shutil.copytree(STORED / "cache-1", "cache")
    bars = prices("^TEST", start="2020-01-06", end="2020-01-10").prices["^TEST"]
    assert list(bars.index) == list(pd.bdate_range("2020-01-06", periods=5))
    assert bars.iloc[-1].to_dict() == {
        "open": 12,
        "high": 13,
        "low": 11,
        "close": 12.5,
        "volume": 100,
    }


def test_settings_of_format_1_run():
    report = sweep(config=STORED / "settings-1.toml")
    assert (
        len(report.tables["runs"]) == 2 and report.to_dict()["data"][0]["last_date"] == "2015-06-30"
    )
    assert report.results[0].params.items() >= {"memory": 50, "cost_bps": 5}.items()
