"""settings.toml, and from there to tomorrow's orders."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from helpers import EXAMPLES, cli, cli_json, make_universe, write
from kalmanbt import InputError
from kalmanbt.runners import compare, open_results, portfolio, run, signal, sweep, trend

UNIVERSE = make_universe(bars=200)
SHORT = "--train 60 --z-window 20"


@pytest.fixture(autouse=True)
def files(isolated):
    UNIVERSE.to_csv("my prices.csv")
    write("rates.csv", "Date,rate\n2014-01-01,3\n2016-01-01,4\n")
    for name in ("my_strategy.py", "my_hedge.py", "my_rule.py"):
        shutil.copy(EXAMPLES / name, name)


@pytest.mark.parametrize(
    "command",
    [
        f"compare A0 A1 {SHORT} --methods kalman,my_hedge.py --param memory=50 "
        "--cash-rate rates.csv --evidence off",
        "trend A0 --rule my_rule.py --long-only --end 2015-08 --evidence off",
        "run my_strategy.py A0 A1 --cost-bps 0",
        f"sweep A0 A1 {SHORT} --grid stop-z=none,3 --simulations 19",
        f"walkforward A0 A1 {SHORT} --grid threshold=1,2 --lookback 40",
        "scan --formation 90 --z-window 20 --top 2",
        f"portfolio --trade A0,A1 --trade B0 {SHORT} --methods ls",
        "signal A0 --cash 5000",
        "check my_strategy.py A0 A1 --cuts 2",
        "prices A0",
    ],
    ids=lambda command: command.split()[0],
)
def test_a_result_folder_repeats_its_run_from_anywhere(command, monkeypatch, tmp_path):
    monkeypatch.setattr("kalmanbt.reports.render._folder.render_charts", lambda report: {})
    monkeypatch.setattr("kalmanbt.reports.render._folder.page", lambda *_: "")
    first = cli_json(*command.split(), "--data", "my prices.csv", "--out", "a/out")
    assert str(tmp_path) not in Path("a/out/settings.toml").read_text()
    Path("b").mkdir()
    monkeypatch.chdir("b")
    again = cli_json(command.split()[0], "--config", "../a/out/settings.toml")
    assert json.dumps(again).replace("../", "") == json.dumps(first)


def test_flags_override_the_file_and_python_objects_are_asked_for_again():
    options = {"train": 60, "z_window": 20, "evidence": "off"}
    sweep(
        "A0",
        "A1",
        data=UNIVERSE,
        grid={"stop_z": [None, 3], "threshold": np.arange(1, 3)},
        **options,
    ).save("out")
    with pytest.raises(InputError, match="Python objects for data"):
        sweep(config="out", grid=())
    again = sweep(config="out", data=UNIVERSE, cost_bps=7)
    assert len(again.tables["runs"]) == 4 and again.results[0].account.cost_bps == 7
    with pytest.raises(InputError, match="compare has no grid"):
        compare(config="out", data=UNIVERSE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "Upgrade"),
        ("cost = = 1", "not valid TOML"),
        ("costs = 1", "Unknown"),
        ("cost-bps = 'x'", "--cost-bps must"),
    ],
)
def test_a_bad_settings_file_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        compare(config=write("my.toml", text))


def test_an_edited_settings_file_is_used_and_kept():
    cli("prices", "A0", "--data", "my prices.csv", "--out", "out")
    edited = Path("out/settings.toml").read_text() + "end = 2015-03-31\n"
    write("out/settings.toml", edited)
    found = cli_json("prices", "--config", "out/settings.toml", "--out", "out")
    assert found["symbols"][0]["last_date"] == "2015-03-31"
    assert (
        Path("out/settings.toml").read_text() == edited
        and Path("out/settings-as-run.toml").exists()
    )


def settings_of(report):
    Path("settings.toml").write_bytes(report._arguments.toml(Path()))
    return "settings.toml"


PAIR = {"train": 60, "z_window": 20, "methods": "kalman"}
RESEARCH = {
    "compare": lambda **o: compare(
        "A0", "A1", fill="next-close", leverage=2, vol_target=0.2, **PAIR, **o
    ),
    "trend": lambda **o: trend("B0", whole_shares=True, cash_rate="rates.csv", **o),
    "run": lambda **o: run("my_strategy.py", "A0", "A1", **o),
    "named": lambda **o: portfolio(trade=["A0,A1", "A1,A2", "C0"], whole_shares=True, **PAIR, **o),
    "selected": lambda **o: portfolio(
        formation=80, step=35, top=2, lags=1, z_window=20, methods="ls", fill="next-close", **o
    ),
}


@pytest.mark.parametrize("kind", RESEARCH)
@pytest.mark.slow
@pytest.mark.long_after(1)
def test_following_the_orders_for_60_days_gives_the_backtests_holdings(kind):
    days, terms = (
        UNIVERSE.index[130:190],
        {"data": "my prices.csv", "cost_bps": 5, "evidence": "off"},
    )
    mine = {"trade_from": days[0].date(), "cash": 25_000}
    config = settings_of(RESEARCH[kind](end="2015-06-30", **terms))
    backtest = RESEARCH[kind](**terms, **mine).results[0]
    positions = backtest.positions.shift(-int(backtest.account.fill != "close"))
    held, quiet_days = pd.Series({"OTHER": 7.0}), 0
    for day in days:
        held.rename_axis("symbol").rename("shares").to_csv("held.csv")
        found = signal(config=config, holdings="held.csv", end=day.date(), **mine).to_dict()
        held = held.add(pd.Series(found["orders"], dtype=float), fill_value=0)
        quiet_days += not found["orders"]
        assert "not what the model held" not in " ".join(found["notes"]) and found[
            "left_alone"
        ] == {"OTHER": 7}
        wanted = positions.loc[day]
        np.testing.assert_allclose(held.reindex(wanted.index, fill_value=0), wanted, atol=1e-6)
    assert 0 < quiet_days < 60


def test_holdings_that_the_model_never_had_are_warned_of_and_orders_are_saved():
    config = settings_of(RESEARCH["compare"](data="my prices.csv", evidence="off"))
    write("held.csv", "Symbol;Quantity\na0;1.000,5\nA0;2\n=CMD;3\n")
    done = cli("signal", "--config", config, "--holdings", "held.csv", "--out", "today")
    record, tables = open_results("today")
    target, orders = record["result"]["target"], tables["orders"].set_index("symbol")["shares"]
    assert orders["A0"] == pytest.approx(target["A0"] - 1002.5) and "=CMD" not in orders
    assert "not what the model held" in " ".join(done.stderr.split())
    assert signal(config=config, holdings={}).to_dict()["orders"] == {
        s: n for s, n in target.items() if n
    }
    assert not signal(config=config, holdings="today/target.csv").to_dict()["orders"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,lots\nA0,1\n", "columns symbol, shares"),
        ("symbol,shares\nA0,\n", "line 2"),
        ("symbol,shares\nA0,1,000\n", "more cells"),
    ],
)
def test_a_bad_file_of_holdings_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        signal("A0", data=UNIVERSE, holdings=write("held.csv", text))


def test_signal_asks_which_of_several_methods():
    config = settings_of(compare("A0", "A1", data="my prices.csv", train=60, evidence="off"))
    with pytest.raises(InputError, match="Choose with --method"):
        signal(config=config)
    assert signal(config=config, method="ls").to_dict()["method"] == "ls"


def test_choosing_a_portfolios_method_keeps_its_trend_filter():
    options = PAIR | {"methods": "ls,kalman,steady", "evidence": "off"}
    config = settings_of(portfolio(data="my prices.csv", trade=["A0,A1", "B0"], **options))
    report = signal(config=config, method="ls")
    assert (report.results[0].method, report.results[0].params["filter"]) == ("ls", "steady")
    assert signal(config=settings_of(report)).to_dict() == report.to_dict()
