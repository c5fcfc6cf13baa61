"""A journal with a broker's fills and holdings, and the report that sets it against its model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from helpers import make_pair, trend_run, write
from kalmanbt import InputError
from kalmanbt.runners import journal, open_results

# A price that turns up on the day of opening, so that the trend buys it and then holds.
DAYS = pd.bdate_range("2021-01-04", "2021-04-30")
SINCE = np.arange(len(DAYS)) - 40
CLOSES = pd.DataFrame({"KO": np.where(SINCE < 0, 99.9 - SINCE / 100, 100 * 1.002**SINCE)}, DAYS)
HEADER = "Date,Action,Symbol,Quantity,Price,Commission,Amount\n"


def start(fill="close", **options):
    CLOSES.to_csv("closes.csv")
    options |= {
        "method": "moving-average",
        "window": 5,
        "whole_shares": True,
        "cost_bps": 10,
        "fill": fill,
    }
    found = journal.open("j", data="closes.csv", cash=10_000, end="2021-03-01", **options)
    assert found.to_dict()["orders"] == {"KO": 100}


def update(end, *rows, **options):
    fills = {"fills": write("fills.csv", HEADER + "\n".join(rows))} if rows else {}
    found = journal.update("j", end=f"2021-03-{end:02}", **fills | options).to_dict()
    assert not found["withheld"]
    return found


@pytest.mark.parametrize("fill", ["close", "next-close"])
@pytest.mark.parametrize("done", [1, 2, 3])
def test_a_real_fill_replaces_the_assumed_one_whenever_it_was_done(fill, done):
    start(fill)
    row = f"2021-03-0{done},Buy,KO,100,100.5,2,-10052"
    found, before = update(4, row), Path("j").read_bytes()
    assert (found["holdings"], found["orders"], found["cash"]) == ({"KO": 100}, {}, -52)
    assert update(4, row)["cash"] == -52 and Path("j").read_bytes() == before
    assert update(5, row)["cash"] == -52


def test_a_partial_or_missed_order_is_given_again():
    start("next-close")
    assert update(2, "2021-03-02,Buy,KO,60,100,0,-6000")["orders"] == {"KO": 40}
    rows = "2021-03-02,Buy,KO,60,100,0,-6000", "2021-03-03,Interest,,,,,1.5"
    found = update(3, *rows)
    assert (found["holdings"], found["orders"], found["cash"]) == ({"KO": 60}, {"KO": 40}, 4001.5)


def test_an_export_that_ends_with_the_evening_does_not_double_its_order():
    start()
    found = update(2, "2021-03-01,Buy,OTHER,5,10,0,-50")
    assert (found["holdings"], found["orders"]) == ({"KO": 100}, {})
    assert "OTHER" in " ".join(found["notes"])


def test_a_fill_after_the_last_bar_is_not_ordered_again():
    start("next-close")
    fills = write("fills.csv", HEADER + "2021-03-02,Buy,KO,100,100,0,-10000")
    found = journal.update("j", data=CLOSES[:"2021-03-01"], fills=fills, accept=True).to_dict()
    assert (found["orders"], found["waiting"]) == ({}, {"KO": 100})
    assert update(2)["holdings"] == {"KO": 100}


def test_a_later_export_corrects_an_earlier_one():
    start()
    update(2, "2021-03-01,Buy,KO,100,101,0,-10100")
    assert update(3, "2021-03-01,Buy,KO,100,99,0,-9900", "2021-03-03,Fee,,,,,-3")["cash"] == 97


def test_cash_that_both_know_of_counts_once():
    start(cash_rate=5)
    journal.record("j", date="2021-03-03", deposit=500)
    journal.record("j", date="2021-03-04", dividend="KO=0.5")
    rows = [
        "2021-02-26,Deposit,,,,,10000",
        "2021-03-01,Buy,KO,100,100,0,-10000",
        "2021-03-04,Deposit,,,,,500",
        "2021-03-09,Dividend,KO,,,,50",
        "2021-03-09,Withholding tax,KO,,,,-7.5",
        "2021-03-10,Interest,,,,,0.25",
    ]
    assert update(10, *rows)["cash"] == pytest.approx(500 + 50 - 7.5 + 0.25)


def test_holdings_have_the_last_word_and_each_difference_is_reported():
    start()
    found = update(2, holdings=write("held.csv", "Ticker,Qty\nKO.US,70\nAAPL,5"))
    assert (found["holdings"], found["orders"]) == ({"KO": 70}, {"KO": 30})
    assert found["differences"] == {"KO": -30} and "KO -30" in " ".join(found["notes"])
    assert update(3, "2021-03-01,Buy,KO,70,100,0,-7000")["holdings"] == {"KO": 100}
    [row] = journal.report("j").to_dict()["adjustments"]
    assert (row["date"], row["kind"], row["amount"]) == ("2021-03-02", "holdings differ", -30)


def test_a_fill_after_hours_is_not_undone_by_that_evenings_holdings():
    start()
    update(1, holdings={"KO": 10})
    found = update(2, "2021-03-01,Buy,KO,10,100,0,-1000", "2021-03-01,Buy,KO,90,100,0,-9000")
    assert found["holdings"] == {"KO": 100} and found["orders"] == {}


def test_old_holdings_are_refused():
    start()
    with pytest.raises(InputError, match="as of 2021-03-01"):
        update(2, holdings=write("held.csv", "As of,Symbol,Shares\n2021-03-01,KO,0"))


def test_a_mapped_symbol_is_remembered():
    start()
    update(2, holdings={"US1912161007": 100}, map="US1912161007=KO")
    found = update(3, holdings=write("held.csv", "ISIN,Quantity\nUS1912161007,100"))
    assert (found["holdings"], found["orders"]) == ({"KO": 100}, {})


def test_a_fill_far_from_the_close_is_withheld():
    start()
    fills = write("fills.csv", HEADER + "2021-03-01,Buy,KO,100,1.00,0,-100")
    assert "another listing" in journal.update("j", end="2021-03-02", fills=fills).verdict[1]


def test_the_gap_is_split_into_prices_and_fees():
    start()
    update(2, "2021-03-02,Buy,KO,100,100.3,25,-10055")
    review = journal.report("j").to_dict()
    assert review["gap"] == pytest.approx(
        {"fill_prices": -0.003, "fees": -0.0015, "missed_orders": 0, "rest": 0}, abs=1e-9
    )
    assert (review["real_cost_bps"], review["assumed_cost_bps"]) == pytest.approx((55, 10))


def test_shares_that_were_not_bought_are_missed_orders():
    start()
    update(2, "2021-03-01,Buy,KO,50,100,5,-5005")
    gap = journal.report("j").to_dict()["gap"]
    assert gap["missed_orders"] == pytest.approx(-0.001) and gap["rest"] == pytest.approx(
        0, abs=1e-9
    )


def test_a_deposit_is_no_return():
    start()
    journal.record("j", date="2021-03-02", deposit=1e6)
    update(2)
    review = journal.report("j").to_dict()
    assert review["account_return"] == pytest.approx(review["model_return"]) == pytest.approx(0.001)


def test_skipped_evenings_are_missed_orders_and_the_result_is_ranked():
    data = make_pair(2, 400)[["Y"]]
    journal.open("j", data=data, cash=1e4, end="2016-05-02")
    assert "nothing to compare" in journal.report("j").verdict[0]
    journal.report("j").save("first")
    journal.update("j", data=data, end="2016-05-30")
    report = journal.report("j")
    review = report.to_dict()
    gap = review["account_return"] - review["model_return"]
    assert abs(gap) > 0.001 and review["gap"]["missed_orders"] == pytest.approx(gap)
    stretches = trend_run(data[:"2016-05-02"], cash=1e4).equity.pct_change(20).dropna()
    assert review["percentile"] == pytest.approx(
        100 * (stretches < review["account_return"]).mean()
    )
    assert report.save("review").exists() and report.charts == ["returns", "stretches"]
    assert {"positions", "orders", "fills", "adjustments"} <= set(open_results("review")[1])
