"""When a journal withholds its orders, and that its file stays whole."""

import json
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from helpers import COMMAND, EXAMPLES, ROOT, SHORT, cli, cli_json, make_pair, write
from kalmanbt import InputError
from kalmanbt.journal import _database
from kalmanbt.runners import journal

PAIR = make_pair(0, 200, 0.7)
OPENED, NEXT, LATER = "2015-08-03", "2015-08-04", "2015-08-10"
TODAY = pd.Timestamp.now("UTC").tz_localize(None).normalize()
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals and limits")


@pytest.fixture
def opened():
    PAIR.to_csv("closes.csv")
    report = journal.open("j", data="closes.csv", cash=50_000, end=OPENED, threshold=0.1, **SHORT)
    assert report.to_dict()["orders"]
    return Path("j").read_bytes()


def assert_withheld(reason, **options):
    """And that --accept gives the orders, once, and is on record."""
    before = Path("j").read_bytes()
    report = journal.update("j", **options)
    found = report.to_dict()
    assert not report.passed and found["orders"] == {} and reason in " ".join(found["withheld"])
    assert Path("j").read_bytes() == before
    accepted = journal.update("j", accept=True, **options).to_dict()
    assert accepted["accepted"] == found["withheld"] and not accepted["withheld"]
    assert reason in " ".join(journal.report("j").tables["adjustments"]["source"])


@pytest.mark.parametrize("factor", [0.6, 0.1, 0.5, 1.25, 100])
def test_a_bad_tick_is_withheld(opened, factor):
    spoiled = PAIR.copy()
    spoiled.loc[NEXT, "Y"] *= factor
    assert_withheld("Y moves", data=spoiled, end=NEXT)
    assert journal.update("j", data=spoiled, end=NEXT).passed


def test_a_bad_tick_among_missed_evenings_is_withheld(opened):
    spoiled = PAIR.copy()
    spoiled.loc[NEXT, "X"] *= 0.75
    assert_withheld(f"on {NEXT}", data=spoiled, end=LATER)


def test_a_crash_of_both_legs_is_no_bad_tick(opened):
    crashed = PAIR.copy()
    crashed[NEXT:] *= 0.85
    assert journal.update("j", data=crashed, end=NEXT).passed


def test_stale_prices_are_withheld(opened):
    assert_withheld("stale", data=PAIR[:NEXT], end=LATER)
    assert not journal.update("j", data=PAIR[:NEXT]).passed


def test_a_day_with_no_bar_does_not_repeat_the_orders(opened):
    found = journal.update("j", data=PAIR[:OPENED], end=NEXT).to_dict()
    assert found["orders"] == {} and not found["withheld"] and "No new bar" in found["notes"][0]
    assert journal.update("j", end=OPENED).to_dict()["orders"] and Path("j").read_bytes() == opened


@pytest.mark.parametrize(("ahead", "reason"), [(0, "not finished"), (3, "in the future")])
def test_a_bar_that_has_not_ended_is_withheld(ahead, reason):
    days = pd.date_range(end=TODAY - pd.Timedelta(days=1), periods=100)
    coin = PAIR["Y"][:101].set_axis([*days, TODAY + pd.Timedelta(days=ahead)])
    assert not journal.open("j", data=coin, cash=1000).passed and not Path("j").exists()
    assert journal.open("j", data=coin[:-1], cash=1000).passed
    assert_withheld(reason, data=coin)


def test_half_a_week_is_not_a_weekly_bar():
    weekly = PAIR["Y"][:100].set_axis(pd.date_range(end="2021-03-08", periods=100, freq="W-MON"))
    assert not journal.open("j", data=weekly, cash=1000, end="2021-03-10").passed
    assert journal.open("j", data=weekly, cash=1000, end="2021-03-12").passed


@pytest.mark.parametrize("columns", [["Y", "X"], ["Y"]])
def test_a_leg_that_lags_or_is_absent_is_withheld(opened, columns):
    late = PAIR[:NEXT][columns].copy()
    late.loc[NEXT, columns[1:]] = np.nan
    assert_withheld(f"X ends on {OPENED}", data=late.tail(5).rename(columns=str), end=NEXT)


def test_a_leg_with_other_holidays_is_not_late():
    gappy = PAIR.copy()
    gappy.loc[[*gappy.index[[20, 60, 100]], pd.Timestamp(NEXT)], "X"] = np.nan
    journal.open("j", data=gappy, cash=50_000, end=OPENED, threshold=0.1, **SHORT)
    found = journal.update("j", data=gappy, end=NEXT).to_dict()
    assert (found["withheld"], found["orders"], found["date"]) == ([], {}, OPENED)


def test_changed_code_is_withheld_once():
    code = (EXAMPLES / "my_hedge.py").read_text()
    PAIR.to_csv("closes.csv")
    journal.open("j", data="closes.csv", method=write("h.py", code), cash=5e4, end=OPENED, **SHORT)
    write("h.py", code + "\nEDITED = True\n")
    assert_withheld("code has changed", end=NEXT)
    assert journal.update("j", end=LATER).passed


RANDOM = """import random, backtrader as bt
class Dice(bt.Strategy):
    def next(self):
        self.order_target_size(target=random.randint(1, 999))
class Trend:
    def update(self, price):
        return price * random.uniform(0.9, 1.1)
"""


@pytest.mark.parametrize("name", ["Dice", "Trend"])
def test_code_that_does_not_repeat_itself_is_withheld(name):
    PAIR[["Y"]].to_csv("closes.csv")
    method = f"{write('r.py', RANDOM)}:{name}"
    journal.open("j", data="closes.csv", method=method, cash=50_000, end=OPENED, accept=True)
    assert "other numbers" in journal.update("j", end="2015-09-30").to_dict()["withheld"][0]


def test_a_target_beyond_the_leverage_is_withheld(opened):
    journal.record("j", date=OPENED, deposit=-30_000)
    assert_withheld("times the equity", end=OPENED)


def test_a_recorded_split_must_show_in_the_prices(opened):
    journal.record("j", date=NEXT, split="Y=3")
    assert "does not show" in journal.update("j", end=NEXT).to_dict()["withheld"][0]
    journal.record("j", date=NEXT, split="Y=1")
    assert journal.update("j", end=LATER).passed
    with pytest.raises(InputError, match="no such split"):
        journal.record("j", date=NEXT, split="Y=3")


def test_another_series_is_withheld(opened):
    assert_withheld("same series", data=PAIR.assign(Y=make_pair(9, 200)["Y"]), end=NEXT)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("open j --data closes.csv --cash 1", "exists already"),
        ("open k --data closes.csv", "Give --cash"),
        ("update k", "no such journal"),
        ("update closes.csv", "not a journal"),
        ("update j --end 2015-07-01", "which the journal has reached"),
        ("update j --data later.csv", "must overlap"),
        ("update j --data weekly.csv", "these are weekly"),
        ("update j --end 2015-08-04 --fills closes.csv", "needs a header"),
        ("update j --map KO", "BROKER=OURS"),
        ("record j --deposit 5", "Give --date"),
        ("record j --date 2015-08-05 --deposit 5 --split Y=2", "one of"),
        ("record j --date 2015-08 --deposit 5", "must be a day"),
        ("record j --date 2015-07-05 --deposit 5", "too early"),
        ("record j --date 2015-08-05 --deposit nan", "written as"),
        ("record j --date 2015-08-05 --split Y=0", "written as"),
        ("record j --date 2015-08-05 --split Z=2", "has no Z"),
        ("record j --date 2015-08-05 --dividend Y=5000", "for each share"),
    ],
)
def test_bad_input_exits_with_2_and_changes_nothing(opened, line, message):
    PAIR[LATER:].to_csv("later.csv")
    PAIR[::5].to_csv("weekly.csv")
    done = cli("journal", *line.split())
    assert done.exit_code == 2 and message in " ".join(done.stderr.split())
    assert Path("j").read_bytes() == opened and not Path("k").exists()


def test_withheld_orders_exit_with_1_and_empty_the_file_of_orders(opened):
    assert cli("journal", "update", "j", "--end", OPENED, "--out", "today").exit_code == 0
    assert len(pd.read_csv("today/orders.csv")) == 2
    assert cli("journal", "update", "j", "--out", "today").exit_code == 1
    assert pd.read_csv("today/orders.csv").empty


def execute(*statements):
    with closing(sqlite3.connect("j", isolation_level=None)) as connection:
        return [connection.execute(statement).fetchall() for statement in statements][-1]


def test_records_are_only_added(opened):
    before = execute("SELECT * FROM records")
    journal.update("j", end=LATER, holdings={"Y": 1})
    assert execute("SELECT * FROM records")[:-1] == before
    for statement in ("DELETE FROM records", "UPDATE records SET facts = ''"):
        with pytest.raises(sqlite3.IntegrityError):
            execute(statement)


def flip(content):
    at = content.index(np.float64(PAIR["Y"].iloc[50]).tobytes())
    write("j", content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])


DAMAGE = {
    "newer": (lambda _: execute("PRAGMA user_version = 2"), "Upgrade kalmanbt"),
    "cut": (lambda content: write("j", content[: len(content) // 2]), "damaged"),
    "empty": (lambda _: write("j", b""), "not a journal"),
    "header": (lambda content: write("j", b"x" + content[1:]), "not a journal"),
    "one bit": (flip, "damaged"),
    "shortened": (
        lambda _: execute("DROP TRIGGER no_delete", "DELETE FROM records WHERE id = 2"),
        "damaged",
    ),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_or_newer_file_is_refused_and_not_touched(opened, kind):
    spoil, message = DAMAGE[kind]
    spoil(opened)
    before = Path("j").read_bytes()
    for line in (f"update j --end {NEXT}", f"record j --date {NEXT} --deposit 1", "report j"):
        done = cli("journal", *line.split())
        assert done.exit_code == 2 and message in done.stderr
    assert Path("j").read_bytes() == before


def test_two_updates_at_once_record_one_evening(opened):
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: journal.update("j", end=LATER).to_dict(), range(3)))
    assert sorted(each["repeated"] for each in found) == [False, True, True]
    assert execute("SELECT count(*) FROM records") == [(3,)]


def test_a_journal_in_use_says_so(opened, monkeypatch):
    monkeypatch.setattr(_database, "_PATIENCE_SECONDS", 0.01)
    with _database.transaction(Path("j"), writes=True), pytest.raises(InputError, match="using"):
        journal.update("j", end=NEXT)


KILLED = """import os, signal
from kalmanbt.runners import journal
from kalmanbt.journal._database import Database
add = Database.add
def dying(self, kind, facts, prices):
    add(self, kind, facts, prices + bytes(8 << 20))  # More than SQLite holds back.
    os.kill(os.getpid(), signal.SIGKILL)
Database.add = dying
journal.update("j", end="2015-08-10")
"""


@posix
def test_a_kill_in_the_middle_of_writing_loses_nothing(opened):
    assert subprocess.run([sys.executable, "-c", KILLED]).returncode == -signal.SIGKILL
    assert Path("j").read_bytes() != opened
    assert journal.report("j").to_dict()["date"] == OPENED and Path("j").read_bytes() == opened


@posix
def test_a_full_disk_loses_nothing(opened):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(opened), len(opened)))

    line = [*COMMAND, "journal", "update", "j", "--end", "2015-10-07"]
    done = subprocess.run(line, preexec_fn=limit, capture_output=True, text=True)
    assert done.returncode == 2 and "nothing was recorded" in done.stderr and not done.stdout
    assert journal.report("j").to_dict()["date"] == OPENED


def test_a_journal_of_format_1_opens_and_goes_on():
    shutil.copytree(ROOT / "tests/stored/journal-1", "stored")
    expected = json.loads(Path("stored/expected.json").read_text())
    review = cli_json("journal", "report", "stored/ko.journal")
    assert {name: review[name] for name in expected["report"]} == pytest.approx(expected["report"])
    assert {each["kind"] for each in review["adjustments"]} >= {"deposit", "holdings differ"}
    found = cli_json("journal", "update", "stored/ko.journal", "--end", "2022-12-28")
    assert found["equity"] == pytest.approx(expected["later_equity"])
