"""A name that a release adds must not capture one that a user's file or subclass already has."""

import backtrader as bt
import pytest

from helpers import SHORT, cerebro_for, make_pair, write
from kalmanbt import KalmanbtWarning, indicators, strategies
from kalmanbt.indicators import KalmanHedge, ZScore
from kalmanbt.runners import run
from kalmanbt.strategies import CrossoverStrategy, PairsStrategy
from kalmanbt.strategies._old_subclasses import ADDED_PARAMS

PAIR = make_pair()
PAIRS = {"hedge_params": {"train": SHORT["train"]}, "z_window": SHORT["z_window"]}
# The parameters of the first release. Any other has to be listed as added.
FIRST = {
    PairsStrategy: "whole_shares hedge hedge_params z_window rule threshold exit_z stop_z "
    "stop_loss max_hold rehedge",
    CrossoverStrategy: "whole_shares trend trend_params warmup long_only",
}
ADDED = [(kind, name) for kind in FIRST for name in ADDED_PARAMS[kind.__name__]]


def result_of(strategy, **options):
    params = PAIRS if issubclass(strategy, PairsStrategy) else {}
    return run(strategy, data=PAIR, params=params, evidence="off", **options).results[0]


@pytest.mark.parametrize("kind", FIRST)
def test_every_later_parameter_is_listed_as_added(kind):
    assert set(kind.params._getkeys()) == {*FIRST[kind].split(), *ADDED_PARAMS[kind.__name__]}


@pytest.mark.parametrize(("kind", "name"), ADDED)
def test_a_subclass_keeps_a_parameter_that_it_reads_and_whose_value_is_not_ours(kind, name):
    seen = []

    class Own(kind):
        params = ((name, "my own meaning"),)

        def start(self):
            seen.append(getattr(self.p, name))

    result = result_of(Own)
    assert seen == ["my own meaning"]
    assert result.equity.equals(result_of(kind).equity)
    assert f"a parameter {name!r}" in " ".join(result.notes)


def test_the_same_holds_in_a_plain_cerebro_and_for_a_keyword_of_init():
    class Own(PairsStrategy):
        def __init__(self, leverage=7):
            super().__init__()
            self.mine = leverage

    ours, theirs = cerebro_for(PAIR), cerebro_for(PAIR)
    ours.addstrategy(PairsStrategy, **PAIRS)
    theirs.addstrategy(Own, leverage=0.25, **PAIRS)
    ours.run()
    with pytest.warns(KalmanbtWarning, match="leverage"):
        assert theirs.run()[0].mine == 0.25
    assert theirs.broker.getvalue() == ours.broker.getvalue() != 100_000


def test_a_subclass_that_only_changes_our_default_gets_our_meaning():
    class Half(PairsStrategy):
        params = (("leverage", 0.5),)

    assert result_of(Half).equity.equals(result_of(PairsStrategy, leverage=0.5).equity)


@pytest.mark.parametrize("package", [strategies, indicators])
def test_our_classes_keep_no_names_that_a_subclass_could_reuse(package):
    """What is left is Backtrader's, ours by its prefix, or in an earlier release."""
    for kind in (getattr(package, name) for name in package.__all__):
        stock = bt.Strategy if package is strategies else bt.Indicator
        names = {
            n for n in set(dir(kind)) - set(dir(stock)) if not n.startswith(("__", "_kalmanbt"))
        }
        assert names <= {"_compute", "donew", "dopostinit", "recorded", "_mindatas"}, kind


def test_a_subclass_may_use_any_attribute_for_itself():
    names = ("_trade", "_rule", "_legs", "_sizing", "_sent", "_stream", "fitted", "style", "train")

    class OwnHedge(KalmanHedge):
        def __init__(self):
            super().__init__()
            vars(self).update(dict.fromkeys(names, "mine"))

    class Own(PairsStrategy):
        params = (("hedge", OwnHedge),)

        def __init__(self):
            super().__init__()
            vars(self).update(dict.fromkeys((*names, "recorded"), "mine"))
            self.other = ZScore(self.hedge.spread, window=5)

    assert result_of(Own).equity.equals(result_of(PairsStrategy).equity)


STRATEGY = """
import backtrader as bt

{setup}

class Idea(bt.Strategy):
    def start(self):
        {use}

    def next(self):
        if len(self) == 5:
            self.buy()
"""


@pytest.mark.parametrize(
    ("setup", "use", "shares"),
    [
        ("def setup(cerebro):\n    cerebro.addsizer(bt.sizers.FixedSize, stake=9)", "pass", 9),
        ("def setup(c):\n    c.addsizer(bt.sizers.FixedSize, stake=9)", "pass", 9),
        ("def setup(seed):\n    return int(seed)", "setup(7)", 1),
        ("def setup(path):\n    return open(path)", "pass", 1),
        ("def setup(c):\n    c.broker.upper()", "self.helper = setup", 1),
        ("def setup(cash):\n    c = bt.Cerebro()\n    c.broker.setcash(1 / cash)", "pass", 1),
    ],
)
def test_a_function_called_setup_is_a_hook_only_if_it_is_meant_for_a_cerebro(setup, use, shares):
    file = write("idea.py", STRATEGY.format(setup=setup, use=use))
    report = run(file, PAIR["Y"], evidence="off")
    assert report.results[0].positions.iloc[-1, 0] == shares
    assert any("setup() is not called" in note for note in report.notes) == (shares == 1)
