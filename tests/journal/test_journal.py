"""The journal against the backtest, and against a plain ledger through all that can happen."""

from pathlib import Path

import backtrader as bt
import numpy as np
import pandas as pd
import pytest

from helpers import (
    EXAMPLES,
    SHARED,
    SHORT,
    make_basket,
    make_pair,
    make_universe,
    needs_shared,
    pair_run,
    random_execution,
    random_financing,
    with_opens,
    write,
)
from kalmanbt.runners import compare, journal, portfolio, prices, run, trend

CASH = 50_000


def day(date):
    return f"{date:%Y-%m-%d}"


def answer(report):
    found = report.to_dict()
    assert report.passed and not found["withheld"], found["withheld"]
    return found


def shares(found, name, symbols):
    return np.array([found[name].get(symbol, 0.0) for symbol in symbols])


def recent(data, date, bars):
    if isinstance(data, dict):
        return {symbol: frame.loc[:date].tail(bars) for symbol, frame in data.items()}
    return data.loc[:date].tail(bars)


class World:
    """A pair's total returns, and the real prices that splits and dividends make of them."""

    def __init__(self, rng, bars, first):
        self.total = make_pair(int(rng.integers(1000)), bars, 0.8) * 10
        self.splits, self.paid = np.ones((bars, 2)), np.zeros((bars, 2))
        later = np.arange(bars)[:, None] > first
        splits = later & (rng.random((bars, 2)) < 0.012)
        self.splits[splits] = rng.choice([2, 3, 1.5, 0.25, 0.5], splits.sum())
        self.paid += later * (rng.random((bars, 2)) < 0.04) * rng.uniform(0.002, 0.03, (bars, 2))
        self.units = ((1 - self.paid) / self.splits).cumprod(axis=0)
        self.real = self.total * self.units

    def download(self, bar, length, rng):
        """Sometimes with an old close revised."""
        adjusted, files = self.total * self.units[bar], {}
        for symbol in self.total:
            both = pd.DataFrame({"Close": self.real[symbol], "Adj Close": adjusted[symbol]})
            files[symbol] = both.iloc[bar - length : bar + 1].copy()
            if rng.random() < 0.1:
                files[symbol].iloc[rng.integers(2)] *= rng.uniform(0.9, 1.1)
        return files


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long_after(1)
def test_the_journal_agrees_with_a_plain_ledger(seed):
    rng, first, bars = np.random.default_rng(seed), 80, 330 if seed else 200
    world, cost, borrow = World(rng, bars, first), 0.0005, 0.03
    late, whole = seed % 2, seed >= 2
    dates, real = world.total.index, world.real.to_numpy()
    terms = {"cost_bps": 5, "borrow_bps": 300, "cash": CASH, "whole_shares": whole, **SHORT}
    terms["fill"] = "next-close" if late else "close"
    model = pair_run(world.total, trade_from=day(dates[first]), **terms)
    signals, weights = model.bars["signal"].to_numpy(), model.weights.to_numpy()
    cash, (held, target, orders) = CASH, np.zeros((3, 2))
    last, seen = first, {"orders": 0, "repeats": 0, "missed": 0}

    def fill(prices):
        nonlocal cash, held, orders
        cash -= orders @ prices + cost * np.abs(orders) @ prices
        held, orders = held + orders, 0 * orders

    for bar in range(first, bars):
        if bar > first:
            if not late:
                fill(real[bar - 1])
            days = (dates[bar] - dates[bar - 1]).days
            cash -= np.maximum(-held, 0) @ real[bar - 1] * borrow * days / 365
            cash += held @ (real[bar - 1] * world.paid[bar])
            held, target, orders = (each * world.splits[bar] for each in (held, target, orders))
            fill(real[bar])
            if rng.random() < 0.04:
                cash += (deposit := round(rng.uniform(-0.05, 0.3) * CASH, 2))
                journal.record("j", date=day(dates[bar]), deposit=deposit)
        equity = cash + held @ real[bar]
        if signals[bar] != (signals[bar - 1] if bar > first else 0):
            target = signals[bar] * equity * weights[bar] / real[bar]
            target = np.trunc(target) if whole else target
        if bar > first and rng.random() < 0.2:
            seen["missed"] += 1
            continue
        orders = target - held
        orders = np.where(whole & (target != 0), np.trunc(orders.round(6)), orders)
        given = {"end": day(dates[bar])}
        if bar == first:
            found = journal.open("j", data=world.total, **terms | given)
        else:
            given["data"] = world.download(bar, bar - last + int(rng.integers(4, 12)), rng)
            found = journal.update("j", **given)
        found, before = answer(found), Path("j").read_bytes()
        assert (found["cash"], found["equity"]) == pytest.approx((cash, equity), rel=1e-9)
        for name, wanted in {"holdings": held, "target": target, "orders": orders}.items():
            assert shares(found, name, "YX") == pytest.approx(wanted, abs=1e-6), (bar, name)
        if bar > first and rng.random() < 0.15:
            again, seen["repeats"] = answer(journal.update("j", **given)), seen["repeats"] + 1
            assert again["orders"] == found["orders"] and Path("j").read_bytes() == before
        last, seen["orders"] = bar, seen["orders"] + bool(found["orders"])
    assert min(seen.values()) > 4 and (world.splits != 1).any()
    review = journal.report("j").to_dict()
    assert sum(review["gap"].values()) == pytest.approx(
        review["account_return"] - review["model_return"], abs=1e-12
    )
    assert review["model_return"] == pytest.approx(model.equity[dates[last]] / CASH - 1)


def assert_follows(result, data, opening, bars=5, evenings=40):
    """Every evening from the result's --trade-from, each with a short download."""
    dates = result.positions.loc[result.params["trade_from"] :].index[: evenings + 1]
    symbols, at_close, traded = list(result.positions), result.params["fill"] == "close", 0
    for date, following in zip(dates, dates[1:], strict=False):
        if date == dates[0]:
            found = answer(
                journal.open("j", data=recent(data, date, 9999), end=day(date), **opening)
            )
        else:
            own = {"method": opening["method"]} if isinstance(opening.get("method"), type) else {}
            found = answer(journal.update("j", data=recent(data, date, bars), end=day(date), **own))
        wanted = result.positions.loc[date if at_close else following].to_numpy()
        assert shares(found, "target", symbols) == pytest.approx(wanted, abs=1e-6), date
        assert found["equity"] == pytest.approx(result.equity[date], rel=1e-9)
        traded += bool(found["orders"])
    assert traded > 1
    own = {"method": opening["method"]} if isinstance(opening.get("method"), type) else {}
    review = journal.report("j", **own).to_dict()
    assert review["account_return"] == pytest.approx(review["model_return"], abs=1e-9)
    assert list(review["gap"].values()) == pytest.approx([0] * 4, abs=1e-9)


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {"method": "kalman", "stop_loss": 0.01}),
        (1, {"method": "kalman-chan"}),
        (2, {"method": "kalman-auto", "train": 70, "threshold": 0.3}),
        (3, {"method": "rolling-ls", "rehedge": True}),
        (4, {"method": "kalman-momentum", "rule": "linear"}),
        (5, {"method": EXAMPLES / "my_hedge.py", "rule": EXAMPLES / "my_rule.py"}),
        (6, {"method": EXAMPLES / "reverting_hedge.py", "fit": "mle"}),
    ],
)
@pytest.mark.long_after(1)
def test_with_nothing_else_it_holds_the_backtests_shares(seed, options):
    rng = np.random.default_rng(seed)
    data = with_opens(make_basket(seed, 3, 220, 0.7) if seed == 3 else make_pair(seed, 220, 0.7))
    terms = random_execution(rng) | random_financing(rng) | {"cash": CASH, "trade_from": None}
    options = (SHORT if seed not in (1, 2) else {"train": 60}) | terms | options
    result = pair_run(data, **options | {"trade_from": "2015-07-01"})
    assert_follows(result, data, options)


def test_it_follows_a_trend_from_its_settings():
    data, terms = make_pair(2, 120)[["Y"]], {"cash": CASH, "cost_bps": 9, "long_only": True}
    report = trend(data=data, filter="steady", evidence="off", trade_from="2015-04-01", **terms)
    report.save("research")
    assert_follows(report.results[0], data, {"config": "research"}, evenings=25)


@pytest.mark.parametrize("fill", ["next-close", "close"])
@pytest.mark.parametrize("kind", ["selected", "named"])
@pytest.mark.long_after(1)
def test_it_follows_a_portfolio_whose_download_moves(kind, fill):
    data = make_universe(1, 190)
    options = {"formation": 80, "step": 15, "top": 3, "lags": 1}
    options = options if kind == "selected" else {"trade": ["A0,A1", "A1,A2", "B0"], "train": 60}
    options |= {"z_window": 15, "cash": CASH, "fill": fill, "cost_bps": 2, "borrow_bps": 100}
    data.to_csv("closes.csv")
    report = portfolio(
        data="closes.csv", methods="kalman", evidence="off", trade_from="2015-07-01", **options
    )
    report.save("research")
    assert_follows(report.results[0], data, {"config": "research"}, evenings=35)


def test_an_order_waits_while_its_market_is_closed():
    stock = make_pair(3, 150)["Y"]
    days = pd.date_range(stock.index[0], stock.index[-1])
    data = pd.DataFrame({"STOCK": stock, "COIN": make_pair(4, len(days))["X"].set_axis(days)})
    options = {"trade": ["STOCK", "COIN"], "fill": "next-close", "cash": CASH, "cost_bps": 5}
    report = portfolio(
        data=data, methods="adaptive", evidence="off", trade_from="2015-06-01", **options
    )
    report.save("research")
    result = report.results[0]
    journal.open("j", config="research", data=data, end="2015-06-01")
    for date in days[days > "2015-06-01"][:35]:
        found = answer(journal.update("j", data=data.loc[:date].tail(6), end=day(date)))
        held = result.positions.loc[date].to_numpy()
        assert shares(found, "holdings", data) == pytest.approx(held, abs=1e-6)
        assert found["equity"] == pytest.approx(result.equity[date])


class Above(bt.Strategy):
    def __init__(self):
        self.mean = bt.ind.SMA(period=5)

    def next(self):
        if len(self) == self.data.buflen():
            self.close()
        elif (self.data[0] > self.mean[0]) != bool(self.position):
            self.order_target_percent(target=0.5 * (not self.position))


@pytest.mark.parametrize("fill", ["next-open", "close"])
def test_it_follows_a_backtrader_strategy(fill):
    data, terms = with_opens(make_pair(1, 90)[["Y"]]), {"cash": CASH, "cost_bps": 5, "fill": fill}
    result = run(Above, data=data, evidence="off", trade_from="2015-03-02", **terms).results[0]
    assert_follows(result, data, {"method": Above, **terms}, evenings=20)


def test_a_strategy_keeps_its_shares_and_grows_with_a_deposit():
    data = make_pair(1, 90)[["Y"]]
    journal.open("j", data=data, method=Above, cash=CASH, end="2015-03-02")
    journal.record("j", date="2015-03-03", deposit=CASH)
    entries = []
    for date in data.index[data.index > "2015-03-02"][:25]:
        found = answer(journal.update("j", data=data, method=Above, end=day(date)))
        assert not (found["orders"] and found["holdings"] and found["target"]["Y"])
        if found["orders"].get("Y", 0) > 0:
            entries.append(found["target"]["Y"] * data["Y"][date] / found["equity"])
    assert entries == pytest.approx([0.5] * len(entries), abs=0.003) and entries


def test_it_follows_intraday_bars():
    data = make_pair(5, 160, 0.7)
    data.index = pd.date_range("2021-03-01 09:00", periods=160, freq="h", tz="Europe/Paris")
    times = [moment.isoformat() for moment in data.index[120:]]
    result = pair_run(data, trade_from=times[0], cash=CASH)
    journal.open("j", data=data, end=times[0], cash=CASH, **SHORT)
    for number, time in enumerate(times[1:-1], 121):
        found = answer(journal.update("j", data=data.iloc[number - 3 :], end=time))
        wanted = result.positions.iloc[number].to_numpy()
        assert shares(found, "target", data) == pytest.approx(wanted, abs=1e-6)


@pytest.fixture(scope="module")
def sample():
    return pd.DataFrame({s: bars["close"] for s, bars in prices("sample").prices.items()})["2019":]


def in_a_trade(sample):
    """KO/PEP, with a position that is held from before 2022-09-14 until after the 16th."""
    pair = sample[["KO", "PEP"]]
    journal.open("j", data=pair, cash=CASH, whole_shares=True, end="2022-08-30")
    before = answer(journal.update("j", data=pair, end="2022-09-14"))
    assert before["holdings"] and not before["orders"]
    return pair.loc["2022-09-01":"2022-09-16"].copy(), before


@pytest.mark.parametrize("decimals", [2, 6])
@pytest.mark.parametrize("ratio", [4, 1.5, 0.1])
def test_a_split_multiplies_the_shares_and_orders_nothing(sample, ratio, decimals):
    download, before = in_a_trade(sample)
    download["PEP"] /= ratio
    found = answer(journal.update("j", data=download.round(decimals), end="2022-09-15"))
    assert found["holdings"]["PEP"] == pytest.approx(ratio * before["holdings"]["PEP"])
    assert found["orders"] == {} and found["cash"] == before["cash"]


@pytest.mark.parametrize("overlap", [1, 9])
@pytest.mark.parametrize("layout", ["adjusted", "both", "listed"])
def test_a_dividend_is_cash_and_orders_nothing(sample, layout, overlap):
    download, before = in_a_trade(sample)
    download = download[:"2022-09-15"].tail(overlap + 1)
    real, last = download["KO"].copy(), download["KO"].iloc[-2]
    real.iloc[-1] -= 0.44
    adjusted = real * np.r_[np.full(overlap, 1 - 0.44 / last), 1]
    ko = {
        "adjusted": {"Close": adjusted},
        "both": {"Close": real, "Adj Close": adjusted},
        "listed": {"Close": real, "Dividends": 0.44 * (real.index == "2022-09-15")},
    }[layout]
    data = {"KO": pd.DataFrame(ko), "PEP": download["PEP"]}
    found = answer(journal.update("j", data=data, end="2022-09-15", adjust=layout == "listed"))
    assert found["cash"] == pytest.approx(before["cash"] + 0.44 * before["holdings"]["KO"])
    assert found["orders"] == {} and found["holdings"] == before["holdings"]


def test_a_split_that_the_prices_leave_in_is_withheld_until_it_is_recorded(sample):
    download, before = in_a_trade(sample)
    download.loc["2022-09-15":, "KO"] /= 2
    assert "KO moves" in journal.update("j", data=download, end="2022-09-15").verdict[1]
    journal.record("j", date="2022-09-15", split="KO=2")
    for end in ("2022-09-15", "2022-09-16"):
        found = answer(journal.update("j", data=download, end=end))
        assert found["holdings"]["KO"] == 2 * before["holdings"]["KO"] and not found["orders"]
        assert not [note for note in found["notes"] if "corrected" in note]


def test_a_split_that_is_recorded_and_also_shown_counts_once(sample):
    download, before = in_a_trade(sample)
    journal.record("j", date="2022-09-16", split="KO=2:1")
    found = answer(journal.update("j", data=download / [2, 1], end="2022-09-16"))
    assert found["holdings"]["KO"] == 2 * before["holdings"]["KO"] and not found["orders"]


@pytest.mark.parametrize("date", ["2022-09-06", "2022-09-14"])
def test_a_correction_is_noted_once_and_changes_nothing(sample, date):
    download, before = in_a_trade(sample)
    download.loc[date, "KO"] *= 0.98
    first, second = (
        answer(journal.update("j", data=download, end=end)) for end in ("2022-09-15", "2022-09-16")
    )
    assert f"KO {date}" in " ".join(first["notes"]) and date not in " ".join(second["notes"])
    assert (second["cash"], second["holdings"]) == (before["cash"], before["holdings"])


def test_a_deposit_orders_nothing_and_sizes_the_next_entry(sample):
    pair = sample[["KO", "PEP"]]
    in_a_trade(sample)
    journal.record("j", date="2022-09-15", deposit=20_000)
    assert answer(journal.update("j", data=pair, end="2022-09-15"))["orders"] == {}
    found = answer(journal.update("j", data=pair, end="2022-10-24"))
    gross = np.abs(shares(found, "target", pair)) @ pair.loc["2022-10-24"]
    assert found["equity"] > 65_000 and gross == pytest.approx(found["equity"], rel=0.005)


def test_a_revised_price_or_a_moved_start_changes_no_selection(sample):
    closes = sample.drop(columns="SP500")["2021":]
    write("s.toml", 'command = "portfolio"\nformation = 252\nstep = 63\ntop = 3\nlags = 1')
    for name in ("steady", "moving"):
        journal.open(
            name, config="s.toml", method="kalman", data=closes, cash=CASH, end="2022-10-03"
        )
    revised = closes.copy()
    revised.loc["2022-03-15", "BBY"] *= 0.8
    for date in closes["2022-10-04":"2022-10-31"].index[::4]:
        steady = answer(journal.update("steady", data=closes, end=day(date)))
        moving = answer(journal.update("moving", data=revised[:date].tail(200), end=day(date)))
        assert moving["orders"] == steady["orders"] and moving["target"] == steady["target"]


@needs_shared
def test_shares_are_sized_at_the_real_close():
    file = SHARED / "prices/ohlc/EWA.csv"
    found = answer(journal.open("j", file, cash=CASH, whole_shares=True, end="2017-03-01"))
    close = pd.read_csv(file, index_col=0, parse_dates=True).loc["2017-03-01", "Close"]
    assert found["target"] == {"EWA": CASH // close}
    assert answer(journal.update("j", end="2017-03-02"))["holdings"] == found["target"]


def test_a_journal_moves_with_its_folder_and_runs_from_anywhere(monkeypatch):
    Path("old").mkdir()
    make_pair().to_csv("old/closes.csv")
    write("old/hedge.py", (EXAMPLES / "my_hedge.py").read_text())
    options = {"data": "old/closes.csv", "methods": "old/hedge.py", "evidence": "off"}
    compare(**options | SHORT).save("old/research")
    journal.open("old/j", config="old/research", cash=CASH, end="2015-09-01")
    monkeypatch.chdir(Path("old").rename("new") / "research")
    assert answer(journal.update("../j", end="2015-09-02"))["date"] == "2015-09-02"
