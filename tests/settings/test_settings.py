import ast
import dataclasses
import inspect
import runpy
import typing

import pytest

from helpers import ROOT
from kalmanbt import InputError, runners
from kalmanbt.settings._commands import COMMANDS, Settings, options_of
from kalmanbt.settings._groups import AccountSettings


def test_the_typed_keywords_are_up_to_date():
    """If this fails, run `make keywords`."""
    script = runpy.run_path(str(ROOT / "scripts/write_keywords.py"))
    written, wanted = script["TARGET"].read_text("utf-8"), script["keywords_source"]()
    assert ast.dump(ast.parse(written)) == ast.dump(ast.parse(wanted))


@pytest.mark.parametrize("command", COMMANDS)
def test_a_runners_keywords_are_its_commands_options(command):
    annotation = inspect.signature(getattr(runners, command)).parameters["options"].annotation
    [keywords] = typing.get_args(annotation)
    assert keywords.__optional_keys__ == set(options_of(command))


def test_settings_are_converted_checked_and_frozen():
    account = Settings.of(
        "compare", {"cost_bps": "5", "whole_shares": "true", "fill": None}
    ).account
    assert account == AccountSettings(cost_bps=5.0, whole_shares=True, fill="close")
    with pytest.raises(dataclasses.FrozenInstanceError):
        account.cash = 1
    with pytest.raises(InputError, match="--cash must be above 0"):
        account.changed({"cash": -1})
    with pytest.raises(InputError, match="Unknown option 'workers'"):
        Settings.of("compare", {"workers": 2})
