"""Ordinary Backtrader strategies: the same as in a plain Cerebro, and reported from the books."""

import datetime
import math

import backtrader as bt
import numpy as np
import pandas as pd
import pytest

from helpers import cerebro_for, make_pair, with_opens
from kalmanbt import InputError
from kalmanbt.runners import run, signal, sweep, walkforward

PAIR = make_pair(5, 220)
DATA = {name: bars.assign(volume=400.0) for name, bars in with_opens(PAIR).items()}
ONE = {"Y": DATA["Y"]}
SETUPS = {}


def setup(cerebro):
    """Found beside the classes of this module, as it is in a user's file."""
    for change in SETUPS.values():
        change(cerebro)


@pytest.fixture(autouse=True)
def no_setup():
    SETUPS.clear()


def strategy(next=None, init=None, base=bt.Strategy, **methods):
    def quiet(function):
        return lambda *arguments, **more: function(*arguments, **more) and None

    methods |= {name: f for name, f in (("next", next), ("__init__", init)) if f}
    members = {name: quiet(f) if callable(f) else f for name, f in methods.items()}
    if init:
        members["__init__"] = lambda self: init(self) and None
    return type(base)("Idea", (base,), members | {"__module__": __name__})


def result_of(kind, data=ONE, **options):
    return run(kind, data=data, evidence="off", **options).results[0]


def every(bars, order):
    """In on one bar in so many, by the order given, and out at the market on the next such."""
    return lambda s: len(s) % bars == 1 and (s.close() if s.position else order(s, s.data.close[0]))


FLIP = every(7, lambda s, close: s.buy())
SIZED = every(10, lambda s, close: s.buy(size=2000))
ORDERS = {
    "market": lambda s, c: s.buy(size=300),
    "short": lambda s, c: s.sell(size=300),
    "close": lambda s, c: s.buy(size=300, exectype=bt.Order.Close),
    "limit": lambda s, c: s.buy(
        size=300, exectype=bt.Order.Limit, price=0.995 * c, valid=datetime.timedelta(4)
    ),
    "limit until a date": lambda s, c: s.sell(
        size=300,
        exectype=bt.Order.Limit,
        price=1.005 * c,
        valid=s.data.datetime.datetime() + datetime.timedelta(2),
    ),
    "stop": lambda s, c: s.buy(size=300, exectype=bt.Order.Stop, price=1.005 * c),
    "stop limit": lambda s, c: s.buy(
        size=300, exectype=bt.Order.StopLimit, price=1.002 * c, plimit=1.01 * c
    ),
    "trail": lambda s, c: s.sell(size=300, exectype=bt.Order.StopTrail, trailpercent=0.01),
    "trail limit": lambda s, c: s.sell(
        size=300, exectype=bt.Order.StopTrailLimit, price=c, plimit=0.99 * c, trailamount=0.1
    ),
    "bracket": lambda s, c: s.buy_bracket(
        size=300, price=c, stopprice=0.98 * c, limitprice=1.02 * c
    ),
    "one cancels other": lambda s, c: s.sell(
        size=300,
        exectype=bt.Order.Stop,
        price=0.99 * c,
        oco=s.buy(size=300, exectype=bt.Order.Stop, price=1.01 * c),
    ),
    "cancelled": lambda s, c: (
        [s.cancel(o) for o in s.broker.get_orders_open()]
        and None
        or s.buy(size=9, exectype=bt.Order.Limit, price=0.99 * c)
    ),
    "target percent": lambda s, c: s.order_target_percent(target=-0.6),
    "target value": lambda s, c: s.order_target_value(target=20_000),
}


def crossing(s):
    return bt.ind.CrossOver(bt.ind.EMA(period=4), bt.ind.SMA(period=12))


class Crossing(bt.Indicator):
    lines = ("signal",)

    def __init__(self):
        self.lines.signal = self.data - bt.ind.SMA(period=9)


def timed(**when):
    flip = lambda s, *_: s.order_target_size(target=0 if s.position else 500)  # noqa: E731
    return strategy(init=lambda s: s.add_timer(**when), notify_timer=flip)


def resampled(cerebro):
    cerebro.resampledata(cerebro.datas[0], timeframe=bt.TimeFrame.Weeks)


def at_the_open(cerebro):
    cerebro.p.cheat_on_open = True


CASES = {name: (strategy(every(7, order)), None) for name, order in ORDERS.items()} | {
    "percent sizer": (strategy(FLIP), lambda c: c.addsizer(bt.sizers.PercentSizer, percents=80)),
    "all-in sizer": (strategy(FLIP), lambda c: c.addsizer(bt.sizers.AllInSizerInt, percents=97)),
    "reversing sizer": (
        strategy(lambda s: len(s) % 9 == 0 and (s.sell() if s.position.size > 0 else s.buy())),
        lambda c: c.addsizer(bt.sizers.FixedReverser, stake=200),
    ),
    "own sizer": (strategy(FLIP, lambda s: s.setsizer(bt.sizers.FixedSize(stake=77))), None),
    "weekly timer": (timed(when=bt.timer.SESSION_START, weekdays=[1], weekcarry=True), None),
    "monthly timer": (timed(when=bt.timer.SESSION_START, monthdays=[1, 15]), None),
    "cheating timer": (timed(when=bt.timer.SESSION_START, weekdays=[3], cheat=True), at_the_open),
    "next_open": (
        strategy(
            next_open=lambda s: (
                len(s) % 6 == 0 and s.order_target_size(target=500 * (not s.position))
            )
        ),
        at_the_open,
    ),
    "long-short signal": (
        strategy(
            init=lambda s: s.signal_add(bt.SIGNAL_LONGSHORT, crossing(s)), base=bt.SignalStrategy
        ),
        None,
    ),
    "signal from setup": (
        strategy(base=bt.SignalStrategy),
        lambda c: c.add_signal(bt.SIGNAL_LONG, Crossing),
    ),
    "observer": (
        strategy(
            lambda s: s.order_target_size(
                target=900 * (s.stats.drawdown.drawdown[-1] < 0.5 or len(s) % 20 == 0)
            )
        ),
        lambda c: c.addobserver(bt.observers.DrawDown),
    ),
    "resampled": (
        strategy(
            lambda s: s.order_target_size(target=500 * (s.data.close[0] > s.datas[-1].close[0]))
        ),
        resampled,
    ),
    "filtered feed": (strategy(SIZED), lambda c: c.datas[0].addfilter(bt.filters.HeikinAshi)),
    "partial fills": (
        strategy(SIZED),
        lambda c: c.broker.set_filler(bt.broker.fillers.FixedBarPerc(perc=90)),
    ),
    "futures": (
        strategy(FLIP),
        lambda c: c.broker.setcommission(commission=2, margin=500, mult=50),
    ),
    "own cash and slippage": (
        strategy(SIZED),
        lambda c: (c.broker.setcash(70_000), c.broker.set_slippage_fixed(0.02)),
    ),
    "two feeds": (
        strategy(
            lambda s: (
                len(s) % 11 == 0
                and [
                    s.order_target_percent(d, 0.4 * np.sign(d.close[0] - d.close[-5]))
                    for d in s.datas
                ]
            )
        ),
        None,
    ),
    "stops early": (strategy(lambda s: s.env.runstop() if len(s) == 99 else SIZED(s)), None),
}


@pytest.mark.parametrize("fill", ["next-open", "close"])
@pytest.mark.parametrize("case", CASES)
def test_a_strategy_earns_what_it_does_in_a_plain_cerebro(case, fill):
    kind, change = CASES[case]
    SETUPS["case"] = change or (lambda cerebro: None)
    cerebro = cerebro_for(DATA, stdstats=True)
    cerebro.broker.set_coc(fill == "close")
    setup(cerebro)
    (cerebro.signal_strategy if cerebro.signals else cerebro.addstrategy)(kind)
    cerebro.run()
    result = result_of(kind, DATA, fill=fill)
    assert result.metrics["trades"] > 0
    assert result.equity.iloc[-1] == pytest.approx(cerebro.broker.getvalue(), rel=1e-12)
    gained = cerebro.broker.getvalue() - cerebro.broker.startingcash
    assert result.trades["profit"].sum() == pytest.approx(gained, abs=1e-6)
    assert result.metrics["total_return"] == pytest.approx(gained / cerebro.broker.startingcash)


class Inverse(bt.CommInfoBase):
    """A contract whose profit is not linear in its price, with a least commission."""

    params = (("margin", 10.0), ("stocklike", False), ("commtype", bt.CommInfoBase.COMM_FIXED))

    def _getcommission(self, size, price, pseudoexec):
        return max(0.01 * abs(size), 1.0)

    def profitandloss(self, size, price, newprice):
        return size * 900 * (1 / price - 1 / newprice) if size else 0.0

    def cashadjust(self, size, price, newprice):
        return self.profitandloss(size, price, newprice)


SCHEMES = [
    {"commission": 1e-3},
    {"commission": 2e-3, "leverage": 3},
    {"commission": 2, "margin": 40, "mult": 5},
    {"commission": 1, "margin": 40, "mult": 5, "automargin": 0.3},
    {"commission": 1, "margin": 40, "mult": 2, "leverage": 2},
    {"commission": 0.02, "commtype": bt.CommInfoBase.COMM_FIXED, "stocklike": True, "mult": 3},
    {"interest": 0.07},
    {"commission": 1e-3, "interest": 0.05, "interest_long": True},
]


@pytest.mark.parametrize("seed", range(48))
def test_trade_profits_and_cash_flows_make_up_the_change_in_equity(seed):
    rng, paid = np.random.default_rng(seed), []

    def begin(s):
        s.broker.setcommission(**SCHEMES[seed % 8])
        s.broker.setcommission(**SCHEMES[rng.integers(8)], name="X")
        s.broker.set_int2pnl(rng.random() < 0.7)
        if rng.random() < 0.5:
            s.broker.set_slippage_fixed(0.01, slip_out=rng.random() < 0.5)

    def act(s):
        data, kind = s.datas[rng.integers(2)], rng.integers(5)
        price = data.close[0] * rng.uniform(0.99, 1.01) if kind > 1 else None
        if rng.random() < 0.3:
            order = s.buy if rng.random() < 0.5 else s.sell
            size = rng.choice([100, 200, rng.uniform(1, 300)])
            order(
                data,
                size=size,
                exectype=int(kind),
                price=price,
                plimit=price if kind == 4 else None,
            )
        if seed % 3 == 0 and rng.random() < 0.05 and len(s) < 200:
            paid.append(rng.uniform(-3000, 5000))
            s.broker.add_cash(paid[-1]) if seed % 2 else s.broker.setcash(
                s.broker.getcash() + paid[-1]
            )

    options = {"fill": rng.choice(["close", "next-open", "next-close"])}
    options |= {
        name: 30 for name in ("cost_bps", "slippage_bps", "borrow_bps") if rng.random() < 0.3
    }
    result = result_of(strategy(act, begin), DATA, **options)
    assert result.metrics.get("cash_flows", 0) == pytest.approx(sum(paid))
    assert result.trades["profit"].sum() + sum(paid) == pytest.approx(
        result.equity.iloc[-1] - 1e5, abs=1e-6
    )
    assert result.trades["costs"].sum() == pytest.approx(result.metrics["costs_paid"])


def test_a_contract_that_is_not_linear_is_booked_as_the_broker_books_it():
    result = result_of(strategy(SIZED, lambda s: s.broker.addcommissioninfo(Inverse())))
    assert result.trades["profit"].sum() == pytest.approx(result.equity.iloc[-1] - 1e5)
    assert "Cost by Inverse" in result.account.describe()


@pytest.mark.parametrize(
    ("call", "options", "said"),
    [
        (lambda b: b.setcommission(leverage=2), {"cost_bps": 50}, "leverage 2"),
        (lambda b: b.setcommission(commission=0.01), {"cost_bps": 0}, "--cost-bps replaces"),
        (lambda b: b.setcommission(commission=0.01, name="Y"), {"cost_bps": 5}, "(100 bps)"),
        (
            lambda b: b.set_slippage_fixed(0.001),
            {"slippage_bps": 50, "fill": "next-open"},
            "--slippage-bps replaces",
        ),
        (lambda b: b.set_coc(True), {"fill": "next-close"}, "--fill replaces"),
        (lambda b: setattr(b.p, "coc", True), {"fill": "next-open"}, "--fill replaces"),
        (lambda b: b.set_coc(False), {"fill": "close"}, "--fill replaces"),
        (lambda b: b.setcash(5e5), {"cash": 2e5}, "--cash replaces"),
    ],
)
def test_an_option_that_the_user_gave_wins(call, options, said):
    own, plain = (
        result_of(strategy(SIZED, init), **options) for init in (lambda s: call(s.broker), None)
    )
    np.testing.assert_allclose(own.equity, plain.equity)
    assert own.metrics["costs_paid"] == pytest.approx(plain.metrics["costs_paid"])
    assert said in " ".join(own.notes) and own.params == plain.params


def test_without_options_the_report_states_the_strategys_own_terms():
    def begin(s):
        s.broker.setcommission(commission=2e-3)
        s.broker.set_coc(False)
        s.broker.setcash(80_000)

    report = run(strategy(SIZED, begin), data=ONE, evidence="full", simulations=19)
    same = result_of(strategy(SIZED), cost_bps=20, fill="next-open", cash=80_000)
    assert report.results[0].params == same.params and report.results[0].equity.equals(same.equity)
    assert "Cost 20 bps" in str(report) and "the next open" in " ".join(str(report).split())
    edge = report.to_dict()["edge"]
    assert (edge["cost_bps"], edge["fill"]) == (20, "next-open")
    assert edge["total_return"] == pytest.approx(same.metrics["total_return"])
    at_five = result_of(strategy(SIZED), cost_bps=5, fill="next-open", cash=80_000).metrics
    assert report.tables["by_cost"].set_index("cost_bps")["Idea"][5] == pytest.approx(
        at_five["total_return"]
    )


def test_deposits_are_not_returns():
    def save(s):
        if len(s) == 1:
            s.buy(size=3000)
        if len(s) % 21 == 0:
            s.broker.add_cash(5000)

    cerebro = cerebro_for(ONE)
    cerebro.addstrategy(strategy(save))
    cerebro.run()
    result = result_of(strategy(save), fill="next-open")
    assert result.equity.iloc[-1] == pytest.approx(cerebro.broker.getvalue())
    assert result.metrics["total_return"] == pytest.approx(
        cerebro.broker.fundvalue / 100 - 1, abs=2e-3
    )
    idle = result_of(strategy(lambda s: s.broker.add_cash(1000)))
    assert (idle.metrics["total_return"], idle.metrics["max_drawdown"]) == (0, 0)
    assert "paid in 219,000" in idle.notes[0]


def test_a_multiplier_reaches_profit_win_rate_and_turnover():
    rising = pd.Series(100 + 0.5 * np.arange(40), pd.bdate_range("2021-01-04", periods=40))
    flip = every(5, lambda s, close: s.buy())
    future, share = (
        result_of(strategy(flip, init), {"F": rising})
        for init in (lambda s: s.broker.setcommission(commission=2, margin=500, mult=50), None)
    )
    assert list(future.trades["profit"]) == [121] * 4 and future.metrics["win_rate"] == 1
    assert future.metrics["turnover"] == pytest.approx(50 * share.metrics["turnover"], rel=0.01)


def test_the_strategys_own_interest_and_slippage_are_costs():
    def short(init):
        return result_of(strategy(lambda s: len(s) == 1 and s.sell(size=1000), init))

    free, days = short(None), (PAIR.index[-1] - PAIR.index[1]).days
    for init, cost in (
        (
            lambda s: s.broker.setcommission(interest=0.05),
            1000 * PAIR.Y.iloc[0] * 0.05 * days / 365,
        ),
        (lambda s: s.broker.set_slippage_fixed(0.03, slip_out=True), 30),
    ):
        result = short(init)
        assert result.metrics["costs_paid"] == pytest.approx(cost)
        assert result.trades["profit"].sum() == pytest.approx(free.trades["profit"].sum() - cost)


def test_one_share_is_pointed_out_and_a_sizer_mends_it():
    hold = strategy(lambda s: s.position or s.buy())
    assert "--sizer percent:90" in result_of(hold).notes[0]
    SETUPS["loses to the option"] = lambda c: c.addsizer(bt.sizers.FixedSize, stake=3)
    sized = result_of(hold, sizer="percent:90")
    assert sized.metrics["total_return"] == pytest.approx(
        0.9 * (PAIR.Y.iloc[-1] / PAIR.Y.iloc[0] - 1)
    )
    assert not sized.notes and result_of(hold, sizer="fixed:40").positions["Y"].iloc[-1] == 40
    with pytest.raises(InputError, match="--sizer must be percent:X"):
        result_of(hold, sizer="90")


def test_analyzers_reach_the_report():
    SETUPS["analyzer"] = lambda c: [
        c.addanalyzer(a) for a in (bt.analyzers.DrawDown, bt.analyzers.TimeReturn)
    ]
    report = run(strategy(SIZED), data=ONE, evidence="off")
    own = report.to_dict()["runs"][0]
    assert own["analyzers"]["drawdown"]["max"]["drawdown"] == pytest.approx(
        -100 * own["max_drawdown"]
    )
    assert "drawdown.max.drawdown" in report.save("out").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.setbroker(bt.brokers.BackBroker()), "must not replace the broker"),
        (lambda c: c.addstrategy(bt.Strategy), "must not add a strategy"),
        (
            lambda c: c.adddata(bt.feeds.PandasData(dataname=DATA["X"])),
            "a feed that it added itself",
        ),
    ],
)
def test_a_setup_that_would_hide_trades_is_refused(change, message):
    SETUPS["bad"] = change
    with pytest.raises(InputError, match=message):
        result_of(strategy(lambda s: s.buy(s.datas[-1])))


def seen_by(read, data, **options):
    seen = []
    result_of(strategy(lambda s: seen.append(read(s))), data, **options)
    return seen


@pytest.mark.parametrize("source", ["frame", "file", "long file"])
def test_other_numeric_columns_are_lines(source):
    columns = {
        "Open Interest": 5000.0,
        "P/E ratio": np.arange(len(PAIR)) - 3.0,
        "size": 2,
        "RSI": 7.0,
        "note": "x",
    }
    data = DATA["Y"].assign(**columns).rename_axis("Date")
    if source != "frame":
        (data.assign(Symbol="Y") if source == "long file" else data).to_csv("y.csv")
    seen = seen_by(
        lambda s: [
            s.data.openinterest[0],
            s.data.p_e_ratio[0],
            s.data.size_[0],
            s.data.RSI[0],
            s.data.rsi[0],
        ],
        data if source == "frame" else "y.csv",
    )
    assert seen[0] == [5000, -3, 2, 7, 7] and seen[-1][1] == len(PAIR) - 4


def test_a_feed_may_be_negative_unless_it_is_traded():
    data = {"Y": PAIR.Y, "S": PAIR.X.pct_change().fillna(0)}
    follower = strategy(lambda s: s.order_target_size(target=1000 * (s.data1.close[0] > 0)))
    report = run(follower, data=data, evidence="full", simulations=19)
    assert list(report.results[0].positions["Y"][:-1]) == list(1000.0 * (data["S"][:-1] > 0))
    assert 0 < report.to_dict()["edge"]["p_value"] <= 1
    with pytest.raises(InputError, match="S has a price of 0 on 2015-01-01"):
        result_of(strategy(lambda s: s.buy(s.data1)), data)


SESSIONS = pd.DatetimeIndex(
    [
        d + pd.Timedelta(minutes=570 + 30 * k)
        for d in pd.bdate_range("2021-03-08", periods=10)
        for k in range(13)
    ]
)


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("how", ["option", "pandas", "offsets", "utc and option"])
def test_the_clock_is_the_markets(how, zone):
    price = pd.Series(np.linspace(100, 101, len(SESSIONS)), SESSIONS, name="close")
    zoned = price.tz_localize(zone)
    zoned.to_csv("p.csv")
    data = {"option": price, "pandas": zoned, "offsets": "p.csv"}.get(how, zoned.tz_convert("UTC"))
    seen = seen_by(
        lambda s: s.data.datetime.datetime(), data, timezone=zone if "option" in how else None
    )
    assert list(pd.DatetimeIndex(seen).round("s")) == list(SESSIONS)


def test_the_hour_that_comes_twice_keeps_its_order_and_utc_is_pointed_out():
    times = pd.date_range("2021-11-07 03:00", periods=40, freq="15min", tz="UTC")
    price = pd.Series(np.linspace(100, 101, 40), times)
    seen = seen_by(lambda s: s.data.datetime[0], price, timezone="America/New_York")
    assert len(seen) == 40 and (np.diff(seen) > 0).all()
    assert "clock is UTC" in run(strategy(FLIP), price, evidence="off").notes[0]


@pytest.mark.parametrize("when", [bt.timer.SESSION_END, datetime.time(15, 45)])
def test_timers_late_in_the_session_fire_on_daily_bars(when):
    calls = []
    result_of(
        strategy(
            init=lambda s: s.add_timer(when=when),
            notify_timer=lambda s, t, at: calls.append(at.date()),
        )
    )
    assert calls == list(PAIR.index.date)


@pytest.mark.parametrize(
    ("step", "frame", "compression"),
    [("5s", "Seconds", 5), ("90s", "Seconds", 90), ("2h", "Minutes", 120)],
)
def test_bars_know_their_size(step, frame, compression):
    price = PAIR.Y.set_axis(pd.date_range("2021", periods=len(PAIR), freq=step))
    assert seen_by(lambda s: (s.data._timeframe, s.data._compression), price)[0] == (
        getattr(bt.TimeFrame, frame),
        compression,
    )


def test_a_symbol_that_ends_cuts_the_run_only_on_a_shared_calendar():
    data = {"Y": PAIR.Y, "GONE": PAIR.X[:80]}
    thirds = strategy(nextstart=lambda s: [s.order_target_percent(d, 0.3) for d in s.datas])
    shared = run(thirds, data=data, evidence="off")
    assert f"GONE ends on {PAIR.index[79].date()}, which cuts the run short" in shared.notes[0]
    own = run(thirds, data=data, calendar="own", evidence="full", simulations=19)
    expected = sum(math.floor(3e4 / s.iloc[0]) * (s.iloc[-1] - s.iloc[0]) for s in data.values())
    assert own.results[0].equity.iloc[-1] == pytest.approx(1e5 + expected)
    assert "still held, at its last price" in own.results[0].notes[0]


def test_own_calendars_equal_a_plain_cerebro_and_nothing_fills_at_an_old_price():
    data = {"Y": DATA["Y"].drop(PAIR.index[3::7]), "X": DATA["X"][30:].drop(PAIR.index[40::5])}
    kind = strategy(
        lambda s: len(s) % 4 == 0 and [s.order_target_size(d, 100 * (len(s) % 3)) for d in s.datas]
    )
    cerebro = cerebro_for(data)
    cerebro.addstrategy(kind)
    cerebro.run()
    assert result_of(kind, data, calendar="own", fill="next-open").equity.iloc[-1] == pytest.approx(
        cerebro.broker.getvalue()
    )
    for fill in result_of(kind, data, calendar="own").fills.itertuples():
        assert fill.price == data[fill.symbol]["close"][fill.date]


@pytest.mark.parametrize("label", ["W-FRI", "W", "W-MON start", "MS", "ME"])
def test_a_slower_feed_never_shows_a_close_before_its_day(label):
    rising = pd.Series(100.0 + np.arange(len(PAIR)), PAIR.index)
    left = {"label": "left", "closed": "left"} if "start" in label else {}
    slow = rising.resample(label.split()[0], **left).last()
    seen = np.array(
        seen_by(
            lambda s: [s.data0[0], s.data1[0], s.data1._timeframe],
            {"D": rising, "S": slow},
            calendar="own",
        )
    )
    assert (seen[:, 1] <= seen[:, 0]).all() and (seen[:, 0] - seen[:, 1]).max() < 24
    assert set(seen[:, 1]) == set(slow) and seen[0, 2] > bt.TimeFrame.Days


def test_a_daily_feed_beside_intraday_bars_shows_at_the_days_end():
    rising = pd.Series(100.0 + np.arange(len(SESSIONS)), SESSIONS)
    data = {"I": rising.tz_localize("Asia/Tokyo"), "D": rising.resample("B").last()}
    seen = np.array(seen_by(lambda s: [s.data0[0], s.data1[0]], data, calendar="own"))
    assert set(seen[:, 0] - seen[:, 1]) == set(range(13))


class Momentum(bt.Strategy):
    params = (("bars", 5), ("stop", 0.0))

    def __init__(self):
        self.change = bt.ind.Momentum(period=self.p.bars)

    def next(self):
        if self.change[0] > 0 and not self.position:
            self.order_target_percent(target=0.8)
        elif self.change[0] < 0 and self.position and not self.broker.get_orders_open():
            how = {"exectype": bt.Order.Stop, "price": self.data[0] * (1 - self.p.stop)}
            self.close(**how if self.p.stop else {})


def test_a_sweep_takes_any_number_of_feeds():
    data = pd.concat([make_pair(seed, 100).add_suffix(str(seed)) for seed in range(5)], axis=1)
    assert sweep(data, methods=Momentum, grid={"bars": [3, 9]}, workers=1).to_dict()["count"] == 2


@pytest.mark.parametrize(
    "options", [{"cost_bps": 5}, {"fill": "next-open", "params": {"stop": 0.005}}]
)
def test_a_walk_forward_follows_the_chosen_runs_holdings(options):
    walk = {
        "methods": Momentum,
        "lookback": 40,
        "step": 30,
        "workers": 1,
        "grid": {"bars": [2, 5, 20]},
    }
    report = walkforward(data=ONE, **walk, **options)
    walked, folds = report.results[0], report.tables["folds"]
    assert folds["bars"].nunique() > 1
    assert walked.trades["profit"].sum() == pytest.approx(walked.equity.iloc[-1] - 1e5)
    for fold in folds.dropna(subset="bars").itertuples():
        own = options | {"params": options.get("params", {}) | {"bars": int(fold.bars)}}
        leader = result_of(Momentum, **own)
        ratio = (walked.positions["Y"] / leader.positions["Y"])[fold.chosen_on : fold.traded_until][
            1:-1
        ].dropna()
        assert ratio.empty or np.ptp(ratio) < 1e-9 < ratio.iloc[0]
        inside = walked.fills[walked.fills["date"].between(fold.chosen_on, fold.traded_until)]
        inside = inside[
            inside["date"].isin(walked.equity[fold.chosen_on : fold.traded_until].index[2:-1])
        ]
        assert set(inside["price"]) <= set(leader.fills["price"])
    altered = {"Y": pd.concat([DATA["Y"][:150], DATA["Y"][150:] * 1.3])}
    assert (
        walkforward(data=altered, **walk, **options).results[0].bars[:150].equals(walked.bars[:150])
    )


def test_the_signal_of_a_strategy_is_what_it_holds_once_its_orders_fill():
    whole = result_of(Momentum)
    for date in whole.equity.index[10:40:3]:
        got = signal(data={"Y": DATA["Y"][:date]}, method=Momentum).to_dict()
        held, before = whole.positions["Y"][:date].iloc[[-1, -2]]
        assert got["shares"]["Y"] == pytest.approx(held * 1e5 / whole.equity[date])
        assert got["action"] == [["stay flat", "enter"], ["exit", "hold"]][bool(before)][bool(held)]
    bracket = strategy(lambda s: len(s) == len(PAIR) and s.buy(exectype=bt.Order.Limit, price=1.5))
    assert "limit buy 1 Y at 1.5" in str(signal(data=ONE, method=bracket).notes)
