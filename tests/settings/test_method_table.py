"""A filter's entry declares its options and their defaults once, and a faulty entry is refused."""

import inspect

import pytest

from helpers import make_pair
from kalmanbt.filters import resolve_method
from kalmanbt.runners import compare, trend
from kalmanbt.settings import HEDGE_METHODS, TREND_METHODS
from kalmanbt.settings._commands import require_free_names
from kalmanbt.settings._method_entry import MethodEntry, declared_options, with_options_of
from kalmanbt.settings._option import Group, count, positive, switch

METHODS = HEDGE_METHODS | TREND_METHODS


def table(*options):
    return [MethodEntry(f"m{n}", "", "", each) for n, each in enumerate(options)]


@pytest.mark.parametrize("name", METHODS)
def test_a_start_function_takes_its_entrys_options_and_has_no_defaults_of_its_own(name):
    start = resolve_method(name, hedged=name in HEDGE_METHODS).start_function
    _, *keywords = inspect.signature(start).parameters.values()
    defaults = {keyword.name: keyword.default for keyword in keywords}
    assert defaults == dict.fromkeys(METHODS[name].options, inspect.Parameter.empty)


@pytest.mark.parametrize("name", METHODS)
def test_a_command_uses_the_entrys_defaults(name):
    pair, quick = make_pair(), {"engine": "compiled", "evidence": "off"}
    if name in HEDGE_METHODS:
        report = compare(data=pair, methods=name, train=70, **quick)
    else:
        report = trend(pair["Y"], filter=name, **quick)
    assert report.results[0].params.items() >= METHODS[name].defaults.items()


def test_an_option_has_a_default_only_if_its_filters_agree_on_one():
    speed = positive(0.5, "How fast.")
    assert declared_options(table({"speed": speed}, {"speed": 0.5}))["speed"].default == 0.5
    option = declared_options(table({"speed": speed}, {"speed": 0.25}))["speed"]
    assert (option.default, option.help) == (None, "How fast. Default: m0 0.5; m1 0.25.")


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (table({"speed": 0.5}), "No filter declares the option 'speed' of m0"),
        (table({"speed": positive(1.0, "")}, {"speed": positive(2.0, "")}), "declared twice"),
        (table({"speed": positive(1.0, "")}, {"speed": -1}), "--speed must be above 0"),
        (table({"fast": switch("")}, {"fast": True}), "must be off by default"),
        (table({}) * 2, "Two filters are called m0"),
    ],
)
def test_a_faulty_entry_is_refused_by_name(entries, message):
    with pytest.raises(ValueError, match=message):
        declared_options(entries)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"lanes": ("speed",)}, "'speed' in its lanes"),
        ({"style": "trend"}, "style of mine must be"),
        ({"options": {"alpha": None}}, "needs a default for its option 'alpha'"),
    ],
)
def test_an_entry_that_contradicts_itself_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        MethodEntry("mine", "", "", **fields)


def test_a_filter_cannot_take_a_name_that_is_in_use():
    class Warmup(Group):
        window: int = count(10, "", 2)

    entries = table({"window": count(20, "", 2)})
    with pytest.raises(ValueError, match="has its own 'window'"):
        with_options_of(entries, declared_options(entries))(Warmup)
    with pytest.raises(ValueError, match="'alpha': that name is in use"):
        require_free_names(["cash", "alpha"])
