"""The examples to copy make the trades of the built-in strategies, and so do copies of those."""

import numpy as np
import pytest

from helpers import EXAMPLES, ROOT, SHORT, make_pair, pair_run, trend_run, with_opens, write
from kalmanbt.runners import compare, run, trend

TERMS = [{}, {"fill": "next-open", "cost_bps": 5}, {"fill": "next-close", "slippage_bps": 3}]


def example_run(file, *symbols, **options):
    return run(file, *symbols, evidence="off", **options).results[0]


def assert_same_account(example, built_in):
    np.testing.assert_allclose(example.bars["equity"], built_in.bars["equity"], rtol=1e-9)
    assert example.metrics["trades"] == built_in.metrics["trades"] > 5


def test_the_examples_give_the_built_ins_returns_on_default_settings():
    pairs = example_run(EXAMPLES / "kalman_pairs.py", "KO", "PEP", data="sample")
    assert_same_account(pairs, compare(methods="kalman", evidence="off").results[0])
    crossover = example_run(EXAMPLES / "kalman_crossover.py", "SP500", data="sample")
    assert_same_account(crossover, trend(filter="adaptive", evidence="off").results[0])


@pytest.mark.parametrize("seed, terms", list(enumerate(TERMS)))
def test_the_pairs_example_agrees_with_costs_delay_and_a_negative_hedge_ratio(seed, terms):
    closes = make_pair(seed)
    data = with_opens(closes.assign(X=1000 / closes["X"]) if seed else closes)
    example = example_run(EXAMPLES / "kalman_pairs.py", data=data, params=SHORT, **terms)
    assert_same_account(example, pair_run(data, **terms))


@pytest.mark.parametrize("seed, terms", list(enumerate(TERMS)))
def test_the_crossover_example_agrees_with_costs_and_delay(seed, terms):
    data = with_opens(make_pair(seed)[["Y"]].round(1))
    file = EXAMPLES / "kalman_crossover.py"
    example = example_run(file, data=data, params={"window": 15}, **terms)
    assert_same_account(example, trend_run(data, window=15, **terms))


def test_a_users_copy_of_our_own_file_runs():
    data = make_pair()
    write("mine.py", (ROOT / "strategies/pairs.py").read_text("utf-8"))
    params = {"hedge_params": {"train": SHORT["train"]}, "z_window": SHORT["z_window"]}
    copy = example_run("mine.py:PairsStrategy", data=data, params=params)
    assert_same_account(copy, pair_run(data))
