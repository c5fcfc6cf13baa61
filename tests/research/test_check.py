"""Every kind of peek is caught, and no honest strategy is accused."""

import textwrap

import numpy as np
import pytest

from helpers import cli, make_pair, with_opens, write
from kalmanbt.runners import check

PAIR, RNG = make_pair(2, 90), np.random.default_rng(0)
DATA = {
    name: bars.assign(
        high=bars["high"] * RNG.uniform(1, 1.01, len(bars)),
        low=bars["low"] * RNG.uniform(0.99, 1, len(bars)),
        volume=RNG.integers(100, 999, len(bars)),
        score=RNG.normal(size=len(bars)),
        openinterest=RNG.integers(100, 999, len(bars)),
    )
    for name, bars in with_opens(PAIR).items()
} | {"S": PAIR.X.pct_change().fillna(0)}
FILE = """import backtrader as bt
import numpy as np
def setup(cerebro):
    {setup}
class Idea(bt.Strategy):
    def __init__(self):
        d = self.d = self.data
        {init}
    def hold(self, wanted):
        self.order_target_size(target=100 * bool(wanted))
    def {hook}(self, *_):
        d = self.d
        if {guard}:
{body}
"""
AT_OPEN = {"hook": "next_open", "setup": "cerebro.p.cheat_on_open = True"}
TIMER = {
    "hook": "notify_timer",
    "init": "self.broker.set_coo(True); self.add_timer(when=bt.timer.SESSION_START, cheat=True)",
}
WEEKLY = {"setup": "cerebro.resampledata(cerebro.datas[0], timeframe=bt.TimeFrame.Weeks)"}
PEEKS = {
    "next close": ("self.hold(d.close[1] > d.close[0])", {}),
    "next open": ("self.hold(d.open[1] > d.close[0])", {}),
    "next bar's colour": ("self.hold(d.close[1] > d.open[1])", {}),
    "next bar's range": ("self.hold(d.high[1] / d.low[1] > 1.018)", {}),
    "next bar's upper wick": ("self.hold(d.high[1] > 1.005 * max(d.open[1], d.close[1]))", {}),
    "next bar's lower wick": ("self.hold(d.low[1] < 0.995 * min(d.open[1], d.close[1]))", {}),
    "next volume": ("self.hold(d.volume[1] > d.volume[0])", {}),
    "next open interest": ("self.hold(d.openinterest[1] > 500)", {}),
    "sign of another column": ("self.hold(d.score[1] > 0)", {}),
    "sign of a signal feed": ("self.hold(self.data2.close[1] > 0)", {}),
    "next ratio of two feeds": ("self.hold(d[1] / self.data1[1] > d[0] / self.data1[0])", {}),
    "two later bars": ("self.hold(d.close[3] > d.close[2])", {}),
    "only the size": ("self.buy(size=d.volume[1] / 100)", {}),
    "limit price": ("len(self) == 50 and self.buy(exectype=bt.Order.Limit, price=d.low[1])", {}),
    "trailing distance": (
        "self.sell(exectype=bt.Order.StopTrail, trailamount=d.high[1] - d.low[1])",
        {},
    ),
    "a cancellation": (
        "if len(self) % 4 == 0: self.o = self.buy(exectype=bt.Order.Limit, price=1)\n"
        "elif d.close[1] < d.close[0] and self.o: self.o = self.cancel(self.o)",
        {"init": "self.o = None"},
    ),
    "whole-sample mean": (
        "self.hold(d.close[0] < self.mean)",
        {"init": "self.mean = np.mean(d.close.array)"},
    ),
    "shifted line": ("self.hold(self.up[0])", {"init": "self.up = d.close(1) > d.close"}),
    "later indicator value": (
        "self.hold(self.sma[1] > self.sma[0])",
        {"init": "self.sma = bt.ind.SMA(period=3)"},
    ),
    "close read at the open": ("self.hold(d.close[0] > d.close[-1])", AT_OPEN),
    "high read at the open": ("self.hold(d.high[0] > 1.008 * d.open[0])", AT_OPEN),
    "volume read at the open": ("self.hold(d.volume[0] > 500)", AT_OPEN),
    "close read by a timer at the open": ("self.hold(d.close[0] > d.close[-1])", TIMER),
    "limit at today's low": ("self.buy(size=1, exectype=bt.Order.Limit, price=d.low[0])", TIMER),
    "backdated to the open": (
        "d.close[0] > d.open[0] and self.buy(exectype=bt.Order.Historical, price=d.open[0])",
        {},
    ),
}
HONEST = {
    "last close": ("self.hold(d.close[0] > d.close[-1])", {}),
    "this bar's colour": ("self.hold(d.close[0] > d.open[0])", {}),
    "this bar's range": ("self.hold(d.high[0] / d.low[0] > 1.018)", {}),
    "volume": ("self.hold(d.volume[0] > d.volume[-1])", {}),
    "other columns": ("self.hold(d.score[0] > 0 and d.openinterest[0] > 300)", {}),
    "a signal feed": ("self.hold(self.data2.close[0] > 0)", {}),
    "indicators": (
        "self.hold(self.rsi[0] > 50 and self.atr[0] > 0)",
        {"init": "self.rsi, self.atr = bt.ind.RSI(safediv=True), bt.ind.ATR()"},
    ),
    "a delayed line": ("self.hold(self.up[0])", {"init": "self.up = d.close > d.close(-2)"}),
    "expanding mean": ("self.hold(d.close[0] < np.mean(d.close.get(size=len(d))))", {}),
    "a bracket": (
        "self.position or self.buy_bracket(price=d[0], stopprice=d[0] - 1, limitprice=d[0] + 1)",
        {},
    ),
    "cancelling": (
        "[self.cancel(o) for o in self.broker.get_orders_open()]\n"
        "self.buy(exectype=bt.Order.Limit, price=d.low[0])",
        {},
    ),
    "sized by equity": ("self.order_target_percent(target=0.5 * (d[0] > d[-2]))", {}),
    "out on the last bars": ("self.hold(len(d) < d.buflen() - 4 and len(d) % 5)", {}),
    "random": ("self.hold(np.random.rand() < 0.5)", {}),
    "a gap read at the open": ("self.hold(d.open[0] > d.close[-1])", AT_OPEN),
    "sized by the open": (
        "self.close() if self.position else self.buy(size=5000 // d.open[0])",
        AT_OPEN,
    ),
    "yesterday read by a timer at the open": ("self.hold(d.close[-1] > d.open[-1])", TIMER),
    "a cheating timer whose order waits": (
        "self.hold(d.close[0] > d.open[0])",
        TIMER | {"init": TIMER["init"].split("; ")[1]},
    ),
    "weekly bars": ("self.hold(d.close[0] > self.datas[-1].close[0])", WEEKLY),
}


def idea(body, parts):
    usual = {"setup": "pass", "init": "pass", "hook": "next", "guard": "2 < len(d) < 86"}
    return write("idea.py", FILE.format(body=textwrap.indent(body, " " * 12), **usual | parts))


@pytest.mark.parametrize("peek", PEEKS)
def test_a_peek_is_caught(peek):
    report = check(idea(*PEEKS[peek]), data=DATA, fill="next-open")
    assert not report.passed and not report.to_dict()["wraps_round"]
    assert ("within that bar" in report.verdict[0]) == (
        "open" in peek.split()[-1:] and peek != "next open" or "today" in peek
    )


@pytest.mark.parametrize("case", HONEST)
@pytest.mark.long_after(4)
def test_an_honest_strategy_passes(case):
    report = check(idea(*HONEST[case]), data=DATA, fill="next-open", cuts=3)
    assert report.passed, report.verdict


def test_a_read_before_the_first_bar_is_named_as_the_cause():
    PAIR.to_csv("p.csv")
    path = idea("self.hold(d.close[0] < d.close[-1])", {"guard": "True"})
    result = cli("check", path, "Y", "--data", "p.csv", "--cuts", 3)
    said = " ".join(result.stdout.split())
    assert result.exit_code == 1 and "idea.py, line 14" in said
    assert "wraps round to the last bar" in said and "no later order changed" in said


def test_wrapping_round_does_not_hide_another_peek():
    path = idea("self.hold(d[0] < d[-1] if len(d) < 40 else d[1] > d[0])", {"guard": "len(d) < 86"})
    report = check(path, PAIR.Y)
    assert report.to_dict()["first_difference"]["bar"] >= 39 and "wraps round" in report.verdict[1]
