"""Every option takes effect, or is refused, or gets a note that names it and what skipped it.

Each option of each command is tried on each kind of method, so a new one cannot escape: it needs a
value in `VALUES`, and then has to pass.
"""

import json
import re
from pathlib import Path

import backtrader as bt
import numpy as np
import pandas as pd
import pytest

from helpers import EVERY_HEDGE, EXAMPLES, TRENDS, cli, make_universe, write
from kalmanbt import InputError, runners
from kalmanbt.jobs import _job
from kalmanbt.research.lookahead import _peeks
from kalmanbt.settings._commands import COMMANDS, FOR_METHODS, OPTIONS, options_of
from kalmanbt.settings._option import flag
from kalmanbt.strategies import PairsStrategy

CLOSES = make_universe(3, 190).iloc[:, :5]
VALUES = {
    "date_format": "%Y-%d-%m",
    "decimal": ",",
    "price_column": "A0",
    "encoding": "utf-16",
    "timezone": "Asia/Tokyo",
    "sheet": "Prices",
    "adjust": True,
    "interval": "1wk",
    "start": "2015-01-09",
    "end": "2015-09-01",
    "refresh": True,
    "train": 45,
    "alpha": 1e-2,
    "rho": 0.3,
    "fit": "mle",
    "center": True,
    "delta": 1e-7,
    "ve": 2.0,
    "hurdle_bps": 150,
    "window": 25,
    "q_over_r": 2.0,
    "g": 0.5,
    "z_window": 11,
    "rule": "linear",
    "threshold": 0.8,
    "exit_z": 0.29,
    "stop_z": 0.31,
    "stop_loss": 1e-5,
    "max_hold": 1,
    "rehedge": True,
    "long_only": True,
    "cost_bps": 7,
    "slippage_bps": 7,
    "borrow_bps": 900,
    "fill": "next-close",
    "cash": 7000,
    "whole_shares": True,
    "leverage": 3,
    "vol_target": 0.01,
    "cash_rate": 9,
    "margin_bps": 900,
    "trade_from": "2015-07-15",
    "engine": "compiled",
    "sizer": "percent:50",
    "calendar": "own",
    "evidence": "full",
    "simulations": 25,
    "seed": 5,
    "workers": 1,
    "block_size": 1,
    "scheduler": "tcp://127.0.0.1:1",
    "resume": True,
    "top": 1,
    "lookback": 35,
    "step": 25,
    "growing": True,
    "fdr": 1.0,
    "lags": 2,
    "cuts": 2,
    "rank": "correlation",
    "per_symbol": 1,
    "members": "members.csv",
    "groups": "groups.csv",
    "benchmark": "A0",
}
# These say where things are kept and fetched. The tests of Yahoo, orders and folders cover them.
ELSEWHERE = {"offline", "config", "table_format"}
# What else an option needs before it can show.
WITH = {
    "margin_bps": {"leverage": 20, "cash_rate": 1},
    "evidence": {"evidence": "auto", "simulations": 19},
    "simulations": {"evidence": "auto", "simulations": 19},
    "seed": {"evidence": "auto", "simulations": 19},
}


class Plain(bt.Strategy):
    """Its orders give their own size. It borrows a little, and is short at times."""

    params = (("every", 9),)

    def start(self):
        self.broker.set_checksubmit(False)

    def next(self):
        if len(self) % self.p.every == 0:
            self.order_target_percent(target=0.5 if len(self) % 2 else -0.5)


class Unsized(Plain):
    def next(self):
        if len(self) % self.p.every == 0:
            (self.close if self.position else self.sell)()


class Subclass(PairsStrategy):
    params = (("hedge_params", {"train": 40}), ("z_window", 15))


PAIR = {"train": 40, "z_window": 15, "threshold": 0.3}
OWN_RULE = {"train": 40, "z_window": 15, "rule": EXAMPLES / "my_rule.py"}
HEDGES = [*EVERY_HEDGE, EXAMPLES / "my_hedge.py"]
FILTERS = [*TRENDS, EXAMPLES / "my_trend.py"]
TUNED = PAIR | {"train": 70}
MODELS = [EXAMPLES / "reverting_hedge.py", EXAMPLES / "local_linear_trend.py"]
WALK = {"lookback": 30, "step": 40}
SELECTED = {"formation": 60, "step": 60, "top": 2, "lags": 1, "z_window": 15, "threshold": 0.3}
CASES = {
    "compare": ("compare", ["A0", "A1"], PAIR | {"methods": HEDGES}),
    "compare a basket": ("compare", ["A0", "A1", "A2"], PAIR | {"methods": "kalman,kalman-chan"}),
    "compare by likelihood": ("compare", ["A0", "A1"], PAIR | {"methods": "kalman", "fit": "mle"}),
    "compare with a rule": ("compare", ["A0", "A1"], OWN_RULE | {"methods": "kalman"}),
    "compare a strategy": ("compare", ["A0", "A1"], {"methods": [Plain]}),
    "compare self-tuning": (
        "compare",
        ["A0", "A1"],
        TUNED | {"methods": ["kalman-auto", MODELS[0]]},
    ),
    "trend self-tuning": ("trend", ["A0"], {"filter": ["auto", MODELS[1]], "train": 70}),
    "trend": ("trend", ["A0"], {"filter": FILTERS}),
    "run": ("run", [Plain, "A0"], {}),
    "run on two": ("run", [Plain, "A0", "A1"], {}),
    "run without sizes": ("run", [Unsized, "A0"], {}),
    "run a subclass": ("run", [Subclass, "A0", "A1"], {}),
    "prices": ("prices", [], {}),
    "sweep": (
        "sweep",
        ["A0", "A1"],
        PAIR | {"grid": "cash=1e5,2e5", "methods": "kalman,kalman-chan"},
    ),
    "sweep a trend": ("sweep", ["A0"], {"grid": "cash=1e5,2e5", "methods": "adaptive,steady"}),
    "sweep a strategy": ("sweep", ["A0"], {"grid": "every=7,9", "methods": Plain, "workers": 1}),
    "walk": ("walkforward", ["A0", "A1"], PAIR | WALK | {"grid": "alpha=1e-6,1e-3"}),
    "walk a trend": ("walkforward", ["A0"], WALK | {"grid": "g=0.5,1", "methods": "steady"}),
    "scan": (
        "scan",
        [],
        {n: v for n, v in SELECTED.items() if n != "step"} | {"engine": "backtrader"},
    ),
    "named": ("portfolio", [], PAIR | {"trade": ["A0,A1"], "methods": "kalman,kalman-chan"}),
    "named trends": ("portfolio", [], {"trade": ["A0", "B0"], "methods": "adaptive,steady"}),
    "selected": ("portfolio", [], SELECTED | {"methods": "kalman,ls"}),
    "check": ("check", ["kalman", "A0", "A1"], PAIR | {"cuts": 1}),
    "check a strategy": ("check", [Plain, "A0"], {"cuts": 1}),
    "signal": ("signal", ["A0", "A1"], PAIR),
    "signal a trend": ("signal", ["A0"], {}),
    "signal a strategy": ("signal", ["A0"], {"method": Plain}),
}


@pytest.fixture
def work(monkeypatch):
    """Lists what a run did that its report does not show: its pools, blocks and checked orders."""
    seen, open_pool, orders = [], _job.open_pool, _peeks._orders
    monkeypatch.setattr("kalmanbt.jobs._pools._on_cluster", cluster)

    def pool(task, settings, needs_processes):
        seen.append((settings.workers, settings.block_size))
        return open_pool(task, settings, False)

    def checked(*arguments):
        seen.append(found := orders(*arguments))
        return found

    # Tokyo has closed and New York has not, so --timezone changes how many bars are overdue.
    noon = pd.Timestamp("2024-03-06 12:00", tz="UTC")
    monkeypatch.setattr("kalmanbt.feeds._last_bar.utc_now", lambda: noon)
    monkeypatch.setattr(_job, "open_pool", pool)
    monkeypatch.setattr(_peeks, "_orders", checked)
    closes = CLOSES.copy()
    closes.iloc[100, 1] = np.nan
    closes.to_csv("prices.csv")
    write("members.csv", "symbol,start,end\nA0,2010-01-01,\nB0,2010-01-01,\n")
    write("groups.csv", "symbol,group\nA0,x\nB0,x\n")
    return seen


def cluster(task, address):
    raise InputError("The work was sent to the cluster.")


def outcome(command, symbols, options, work):
    """All that came of a call; what came of it for each method; and its notes."""
    work.clear()
    usual = {"evidence": "off"} if "evidence" in options_of(command) else {}
    report = getattr(runners, command)(*symbols, data="prices.csv", **usual | options)
    found = {name: value for name, value in report.to_dict().items() if name != "notes"}
    runs = report.tables.get("runs", report.tables["summary"])
    by_method = (
        dict(list(runs.groupby("method"))) if "total_return" in runs and "method" in runs else {}
    )
    text = re.sub(r'"params": \{.*?\}', "", json.dumps(found))
    return (text, str(work)), {n: t.to_csv() for n, t in by_method.items()}, report.notes


def names(notes, option):
    return [note for note in notes if re.search(rf"{option}(?![\w-])", note)]


def test_every_option_and_command_is_tried():
    assert VALUES.keys() | ELSEWHERE == OPTIONS.keys()
    assert {command for command, _, _ in CASES.values()} == COMMANDS.keys() - {"reproduce"}
    assert set(options_of("reproduce")) <= {*options_of("prices"), "engine"}


# The others take minutes in all, and are for `make test-long`.
EVERY_TIME = ("run", "prices")


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=() if c in EVERY_TIME else pytest.mark.long) for c in CASES]
)
def test_an_option_takes_effect_or_is_refused_or_is_noted(case, work):
    command, symbols, options = CASES[case]
    plain, silent = {}, []
    for name in set(options_of(command)) - ELSEWHERE:
        base = options | {n: v for n, v in WITH.get(name, {}).items() if n in options_of(command)}
        if base.get(name) == VALUES[name]:
            continue
        try:
            whole, by_method, notes = outcome(command, symbols, base | {name: VALUES[name]}, work)
        except InputError:
            continue
        if (key := str(WITH.get(name))) not in plain:
            plain[key] = outcome(command, symbols, base, work)
        said = " ".join(names(notes, flag(name)))
        if whole == plain[key][0] and not said:
            silent.append(name)
        # A hedged account that never borrows pays no margin, and a walk's rows are not methods.
        if name in FOR_METHODS and name != "margin_bps" and command != "walkforward":
            by_method.pop("buy-and-hold", None)
            unchanged = [
                method for method, own in by_method.items() if own == plain[key][1].get(method)
            ]
            silent += [(name, m) for m in unchanged if m not in said and "the grid's" not in said]
    assert silent == []


@pytest.mark.long
@pytest.mark.parametrize("symbols, methods", [(["A0", "A1"], HEDGES), (["A0"], FILTERS)])
def test_a_grid_axis_takes_effect_or_is_refused_or_is_noted(symbols, methods, work):
    options, silent = {"methods": methods, **(PAIR if symbols[1:] else {})}, []
    for name in FOR_METHODS:
        base = options | WITH.get(name, {})
        grid = {name: [base.pop(name, OPTIONS[name].default), VALUES[name]]}
        try:
            report = runners.sweep(*symbols, data="prices.csv", grid=grid, evidence="off", **base)
        except InputError:
            continue
        said = " ".join(names(report.notes, f"--grid {flag(name)[2:]}"))
        for method, runs in report.tables["runs"].groupby("method"):
            if (
                len(runs[["total_return", "costs_paid", "trades"]].drop_duplicates()) == 1
                and method not in said
            ):
                silent.append((name, method) if name not in ("cash", "margin_bps") else None)
    assert list(filter(None, silent)) == []


@pytest.mark.parametrize(
    ("line", "note"),
    [
        (
            "compare --exit-z 0.5 --methods kalman,kalman-chan",
            "--exit-z has no effect on kalman-chan.",
        ),
        ("compare --param alpha=1e-4", "--param alpha has no effect on rolling-ls."),
        ("compare --methods kalman --alpha 1e-3 --param alpha=1e-4", "--param takes its place"),
        (
            "compare --methods kalman --seed 1",
            "--seed has no effect on the verdict: --evidence is off",
        ),
        ("compare --methods kalman --table-format parquet", "--table-format has no effect"),
        ("trend --leverage 2", "--leverage has no effect on buy-and-hold."),
        (
            "sweep --fit mle --grid alpha=1e-6,1e-4",
            "--grid alpha has no effect on kalman: --fit mle",
        ),
        (
            "sweep --threshold 2 --grid threshold=1,3",
            "--threshold has no effect on the grid's runs",
        ),
        (
            "portfolio --trade KO,PEP --trade BBY --methods kalman --stop-loss 0.01",
            "--stop-loss has no effect on adaptive on BBY.",
        ),
        (
            "portfolio --trade KO,PEP --methods ls --formation 99",
            "--formation has no effect on this",
        ),
    ],
)
@pytest.mark.long_after(5)
def test_the_note_names_the_option_and_what_skipped_it(line, note):
    done = cli(*line.split(), "--data", "sample", "--end", "2015", "--evidence", "off", "--json")
    assert [text for text in json.loads(done.stdout)["notes"] if note in text]
    assert not Path("kalmanbt-out").exists()


def test_options_that_all_take_effect_get_no_note():
    options = {"alpha": 1e-4, "stop_loss": 0.02, "cost_bps": 5, "simulations": 19, "seed": 3}
    notes = runners.compare(methods="kalman,kalman-momentum", end=2015, **options).notes
    assert [note for note in notes if "no effect" in note] == []
