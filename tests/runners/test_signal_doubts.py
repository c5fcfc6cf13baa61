"""What `signal` does about a last bar, or a strategy, that cannot be trusted."""

import backtrader as bt
import numpy as np
import pandas as pd
import pytest

from helpers import SHORT, make_pair, with_opens, write
from kalmanbt import InputError
from kalmanbt.runners import run, signal

PAIR = make_pair(0, 200, 0.7)
TODAY = pd.Timestamp.now("UTC").tz_localize(None).normalize()


def doubts(*symbols, **options):
    report = signal(*symbols, **options)
    assert set(report.to_dict()["doubts"]) <= set(report.notes)
    return " ".join(report.to_dict()["doubts"])


def test_a_bad_tick_gets_a_warning_and_stale_data_points_to_the_journal():
    spoiled = PAIR.copy()
    spoiled.iloc[-1, 0] *= 0.6
    assert doubts(data=PAIR, **SHORT) == "" and "Y moves" in doubts(data=spoiled, **SHORT)
    assert "kalmanbt journal" in signal(data=PAIR, **SHORT).notes[0]


def test_an_unfinished_bar_gets_a_warning_and_a_future_one_is_refused():
    def coin(ahead):
        return PAIR["Y"].set_axis(pd.date_range(end=TODAY + pd.Timedelta(days=ahead), periods=200))

    assert doubts(data=coin(-1)) == "" and "not finished" in doubts(data=coin(0))
    with pytest.raises(InputError, match="in the future"):
        signal(data=coin(3))


def test_a_late_leg_does_not_repeat_yesterdays_orders():
    late, terms = PAIR.copy(), {"trade_from": f"{PAIR.index[-2]:%F}", "threshold": 0.01, **SHORT}
    late.iloc[-1, 1] = np.nan
    yesterday = signal(data=late[:-1], **terms).to_dict()["orders"]
    assert yesterday and signal(data=late, **terms).to_dict()["orders"] == {}
    assert signal(data=late, holdings={}, **terms).to_dict()["orders"] == yesterday


def test_a_strategy_cannot_see_the_data_end():
    class Hold(bt.Strategy):
        def next(self):
            is_last = len(self) >= self.data.buflen() - 1
            self.order_target_size(target=0 if is_last else 100)

    assert signal(data=PAIR["Y"], method=Hold, holdings={"Y": 100}).to_dict()["orders"] == {}


def test_unseeded_random_numbers_get_a_warning():
    class Dice(bt.Strategy):
        def next(self):
            self.order_target_size(target=np.random.default_rng().integers(999))

    assert "other numbers" in doubts(data=PAIR["Y"], method=Dice)


AT_THE_OPEN = """import backtrader as bt
def setup(cerebro):
    cerebro.p.cheat_on_open = True
class Late(bt.Strategy):
    wanted = 0
    def next(self):
        self.wanted = 10 * (len(self) % 3)
    def next_open(self):
        self.order_target_size(target=self.wanted)
"""
WEEKLY = """import backtrader as bt
def setup(cerebro):
    cerebro.resampledata(cerebro.datas[0], timeframe=bt.TimeFrame.Weeks)
class Weekly(bt.Strategy):
    def next(self):
        self.order_target_size(target=len(self.datas[1]))
"""


@pytest.mark.parametrize(("code", "later"), [(AT_THE_OPEN, 1), (WEEKLY, 0)], ids=["open", "weekly"])
def test_each_evenings_target_is_what_the_backtest_goes_on_to_hold(code, later):
    data, file = with_opens(PAIR[["Y"]][:40]), write("idea.py", code)
    held = run(file, data=data, evidence="off").results[0].positions["Y"]
    for bar in range(25, 32):
        found = signal(data=data, method=file, end=f"{held.index[bar]:%F}").to_dict()
        assert found["target"]["Y"] == held.iloc[bar + later]
        assert found["orders"].get("Y", 0) == held.diff().iloc[bar + later]
