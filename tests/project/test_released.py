"""Every figure that a release printed keeps its name and its value."""

import json

import pytest

from helpers import EXAMPLES, ROOT, SHARED, cli_json, needs_shared, shared_cases

# What release 0.2.0 printed, less its sentences. It needs only the bundled sample.
ON_THE_SAMPLE = json.loads((ROOT / "tests/stored/figures-0.2.0.json").read_text("utf-8"))


def leaves(value, path=()):
    if isinstance(value, dict):
        for key, item in value.items():
            yield from leaves(item, (*path, key))
    elif isinstance(value, list):
        yield (*path, "length"), len(value)
        for at, item in enumerate(value):
            yield from leaves(item, (*path, at))
    else:
        yield path, value


def located(word):
    if word == "ohlc":
        return SHARED / "prices/ohlc"
    return word.replace("examples/", f"{EXAMPLES}/")


def assert_as_released(case):
    now = dict(leaves(cli_json(*map(located, case["command"].split()))))
    for path, released in leaves(case["json"]):
        if isinstance(released, float):
            released = pytest.approx(released, rel=1e-8, abs=1e-8)
        assert now[path] == released, path


@pytest.mark.parametrize("case", ON_THE_SAMPLE, ids=lambda case: case["command"][:40])
def test_released_figures_on_the_sample_keep_their_names_and_values(case):
    assert_as_released(case)


@needs_shared
@pytest.mark.parametrize(
    "case", shared_cases("released.json"), ids=lambda case: case and case["command"][:40]
)
@pytest.mark.long_after(3)
def test_released_figures_keep_their_names_and_values(case):
    assert_as_released(case)
