"""Files that invite a wrong reading, and prices that mean something else than they seem to."""

import json

import numpy as np
import pandas as pd
import pytest
import worlds

from helpers import (
    SHARED,
    SHORT,
    assert_engines_agree,
    cli_json,
    closes_of,
    make_pair,
    market_and_backtest,
    needs_shared,
    pair_run,
    shared_cases,
    trend_run,
    write,
)
from kalmanbt import InputError
from kalmanbt.runners import compare, prices, scan

PAIR = make_pair(bars=400)
CASES = shared_cases("cases/files/expected.json")


def notes_of(data, **options):
    return " ".join(compare(data=data, methods="kalman", evidence="off", **SHORT | options).notes)


@needs_shared
@pytest.mark.parametrize("file", CASES)
def test_the_reported_files_need_no_options(file):
    found = cli_json("prices", SHARED / "cases/files" / file)["symbols"]
    assert len(found) == len(CASES[file])
    for wanted, got in zip(CASES[file], found, strict=True):
        assert got.items() >= (wanted | {"symbol": wanted["symbol"] or got["symbol"]}).items()


def test_a_second_column_of_dates_need_not_start_a_table():
    days = PAIR.index[:30]
    frame = pd.DataFrame({"Date": days, "Close": PAIR["Y"].to_numpy()[:30]})
    for name, dates in (("Close time", days + pd.Timedelta("23h")), ("Expiry", days[-1])):
        frame.assign(**{name: dates, "Volume": 7}).to_csv("A.csv", index=False)
        assert list(prices("A.csv").prices["A"]) == ["close", "volume"]


def test_currency_codes_are_symbols_unless_other_headers_stand_above():
    body = "2020-03-12,1.1,160.2,0.86,0.97\n2020-03-13,1.2,161.3,0.85,0.98\n"
    for units in ("", "(day),(EUR),(EUR),(EUR),(EUR)\n"):
        found = prices(write("A.csv", f"Date,USD,JPY,GBP,CHF\n{units}{body}")).prices
        assert list(found) == ["USD", "JPY", "GBP", "CHF"]
    assert list(prices(write("A.csv", f"Date,A,B,C,D\n,USD,JPY,GBP,CHF\n{body}")).prices) == [
        *"ABCD"
    ]
    with pytest.raises(InputError, match="no header"):
        prices(write("A.csv", body))


@pytest.mark.parametrize("second", ["Date", "When"])
def test_tables_side_by_side_in_a_given_date_format(second):
    text = f"Date,KO,{second},PEP\n2020d072,1.5,2020d076,2.5\n2020d073,1.6,2020d077,2.6\n"
    found = prices(write("A.csv", text), date_format="%Yd%j").prices
    assert [bars.index[0].day for bars in found.values()] == [12, 16]


def test_a_short_table_beside_a_long_one_keeps_its_own_dates():
    rows = [f"{day.date()},1.5,#N/A,#N/A" for day in PAIR.index[:90]]
    rows[0] = rows[0].replace("#N/A,#N/A", "2020-03-16,2.5")
    found = prices(write("A.csv", "\n".join(["Date,KO,Date,PEP", *rows, ""]))).prices
    assert (len(found["KO"]), list(found["PEP"].index)) == (90, [pd.Timestamp("2020-03-16")])


@needs_shared
@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("six_digit_dates.txt", {"date_format": "%y%m%d"}),
        ("compact_date_and_time.txt", {"date_format": "%Y%m%d %H%M%S"}),
        ("side_by_side_pandas_names.csv", {"date_format": "%m/%d/%Y"}),
        ("side_by_side_tables.xlsx", {"price_column": "PX_LAST", "sheet": "S"}),
        ("crsp_prc.csv", {"price_column": "PRC", "decimal": "."}),
        ("sparse_last_full_settle.csv", {"price_column": "Settle"}),
        ("xls_directory_out_of_order.xls", {"decimal": "."}),
    ],
)
def test_an_option_that_states_the_truth_changes_nothing(file, options):
    guessed, told = (prices(SHARED / "cases/files" / file, **own).prices for own in ({}, options))
    for ours, theirs in zip(guessed.values(), told.values(), strict=True):
        pd.testing.assert_series_equal(ours["close"], theirs["close"])


def test_dates_to_the_right_of_their_prices():
    text = "KO,Date,PEP,Date\n1.5,2020-03-12,2.5,2020-03-16\n1.6,2020-03-13,2.6,2020-03-17\n"
    found = prices(write("A.csv", text)).prices
    assert [bars.index[0].day for bars in found.values()] == [12, 16]


def test_a_volume_under_any_header_is_not_the_date():
    rng, close = np.random.default_rng(0), PAIR["Y"][:40]
    table = {"qty": rng.integers(2e7, 9e7, 40), "close": close, "t0": close.index.as_unit("s").asi8}
    pd.DataFrame(table).to_csv("A.csv", index=False)
    assert list(prices("A.csv").prices["A"].index) == list(close.index)


@pytest.mark.parametrize("columns", [["id", "shs", "cl"], ["ab", "yl", "dn", "cl"]])
def test_facts_about_one_symbol_are_not_symbols(columns):
    rng, close = np.random.default_rng(0), PAIR["Y"].rename_axis("Date")
    opens, wicks = close.shift().bfill(), rng.exponential(0.1, (2, 400))
    known = {"id": 70001, "shs": rng.integers(1e3, 1e6, 400), "ab": opens, "cl": close}
    known |= {"yl": np.maximum(opens, close) + wicks[0], "dn": np.minimum(opens, close) - wicks[1]}
    pd.DataFrame(known)[columns].to_csv("A.csv")
    with pytest.raises(InputError, match="--price-column"):
        prices("A.csv")
    np.testing.assert_allclose(list(closes_of("A.csv", price_column="cl").values()), close)


@pytest.mark.parametrize("world", [worlds.closes_apart, worlds.bouncing, worlds.garch])
def test_symbols_that_move_together_are_not_one_symbols_bars(world):
    for seed in range(40):
        assert len(prices(world(np.random.default_rng(seed), 40 + 20 * seed, 8)).prices) == 8


def test_a_count_beside_prices_is_read_only_by_name():
    frame = PAIR.assign(Posts=np.random.default_rng(0).integers(100, 9000, 400))
    assert list(prices(frame).prices) == ["Y", "X"]
    assert list(prices("Posts", data=frame).prices) == ["Posts"]


def test_a_minus_is_a_midpoint_only_where_the_header_says_so():
    body = "2020-03-11,2.5\n2020-03-12,-2.75\n2020-03-13,0\n"
    assert list(closes_of(write("A.csv", "date,PRC\n" + body)).values()) == [2.5, 2.75]
    assert list(closes_of(write("B.csv", "date,Close\n" + body)).values()) == [2.5, -2.75, 0]


def test_named_zones_follow_summer_time():
    rows = (f"2024030{d} 09:3{m}:00 Europe/London,1.5" for d in (1,) for m in range(3))
    summer = (f"20240701 09:3{m}:00 Europe/London,1.5" for m in range(3))
    index = prices(write("A.csv", "\n".join(["date,close", *rows, *summer, ""]))).prices["A"].index
    assert list(index.hour) == [9, 9, 9, 8, 8, 8]


def test_six_digits_stored_as_numbers_are_not_excel_serials():
    days = pd.bdate_range("2004-03-01", periods=60)
    pd.DataFrame({"Date": days.strftime("%y%m%d").astype(int), "Close": 1.5}).to_parquet(
        "A.parquet"
    )
    assert list(prices("A.parquet").prices["A"].index) == list(days)


def test_messages_name_the_sheet_and_a_cover_can_still_be_asked_for():
    with pd.ExcelWriter("A.xlsx") as book:
        cover = {"Sheet": ["a", "b"], "Series": [1, 2], "Updated": ["2020-03-12", "2020-03-13"]}
        pd.DataFrame(cover).to_excel(book, sheet_name="About", index=False)
        PAIR["Y"].rename("Close").to_excel(book, sheet_name="KO")
        pd.concat([PAIR["X"], PAIR["X"][:1] * 2]).rename("Close").to_excel(book, sheet_name="PEP")
    with pytest.raises(InputError, match="sheet 'PEP': PEP has two rows"):
        prices("A.xlsx")
    assert len(closes_of("A.xlsx", sheet="KO")) == 400
    assert len(closes_of("A.xlsx", sheet="About")) == 2


@pytest.mark.parametrize("ratio", [4.0, 0.25, "4:1"])
@pytest.mark.parametrize("split_shows", [True, False])
def test_adjusting_recovers_a_total_return_index(ratio, split_shows):
    """A holder who reinvests earns 1% a bar, whatever the price does on ex-dates."""
    close, listed = [100.0], {10: 2.0, 20: 0.5}
    for bar in range(1, 30):
        before = close[-1] / (4 if bar == 20 and split_shows else 1)
        close.append((before - listed.get(bar, 0)) * 1.01)
    frame = pd.DataFrame({"Close": close, "Dividends": pd.Series(listed, range(30))}).fillna(0)
    frame["Stock Splits"] = [ratio if bar == 20 else 0 for bar in range(30)]
    frame.set_axis(PAIR.index[:30]).to_csv("A.csv")
    assert "2 dividends, 1 split but no adjusted close" in " ".join(prices("A.csv").notes)
    got = prices("A.csv", adjust=True).prices["A"]["close"]
    np.testing.assert_allclose(got.pct_change()[1:], 0.01)
    assert got.iloc[-1] == pytest.approx(close[-1])


def test_dividend_rows_can_be_adjusted_for_and_an_adjusted_close_is_left_alone():
    text = "Date,Close\n2020-03-11,10\n2020-03-12,1.0 Dividend\n2020-03-12,9\n"
    assert list(closes_of(write("A.csv", text), adjust=True).values()) == [9, 9]
    text = "Date,Close,Adj Close,Dividend\n2020-03-11,10,9,0\n2020-03-12,9,9,1\n"
    assert list(closes_of(write("B.csv", text), adjust=True).values()) == [9, 9]
    assert not prices("B.csv").notes


@pytest.mark.parametrize(
    ("first", "second", "warning"),
    [
        (("Close", "£{}", None), ("Close", "${}", None), "Y in GBP, X in $"),
        (("Close (EUR)", "{}", None), ("Close", "{}", "usd"), "Y in EUR, X in USD"),
        (("Close", "{}", "GBX"), ("Close", "{}", "GBP"), "Y is quoted in pence"),
        (("Close", "${}", None), ("Close", "{}", "USD"), None),
    ],
)
@pytest.mark.long_after(2)
def test_currencies_are_kept_and_compared(first, second, warning):
    for symbol, (header, spell, code) in zip(PAIR, (first, second), strict=True):
        frame = PAIR[symbol].map(spell.format).to_frame(header)
        frame.assign(**{"Currency": code} if code else {}).to_csv(f"{symbol}.csv")
    notes = notes_of(["Y.csv", "X.csv"])
    assert warning in notes if warning else "currencies" not in notes


@pytest.mark.parametrize(
    ("hours", "zone", "warning"),
    [(15, "Asia/Tokyo", "14 hours"), (0, "Asia/Tokyo", "13 hours"), (16, "America/Toronto", None)],
)
def test_closes_hours_apart_are_warned_of(hours, zone, warning):
    def stamped(symbol, hours, zone):
        return PAIR[symbol].set_axis(PAIR.index + pd.Timedelta(hours=hours)).tz_localize(zone)

    notes = notes_of({"Y": stamped("Y", hours, zone), "X": stamped("X", 16, "America/New_York")})
    assert f"about {warning} apart: Y's" in notes if warning else "apart" not in notes


def test_fills_on_bars_with_no_volume_are_counted():
    leg = PAIR["Y"].to_frame("close").assign(volume=np.arange(400) % 3)
    result = pair_run({"Y": leg, "X": PAIR["X"].to_frame("close").assign(volume=0)})
    idle = (leg["volume"][result.fills.query("symbol == 'Y'")["date"]] == 0).sum()
    assert f"{idle} of {len(result.fills)} fills are on bars with zero" in " ".join(result.notes)


def test_years_have_the_bars_that_there_are():
    long = make_pair(bars=1500)
    thin = long[np.random.default_rng(0).random(1500) > 0.3]
    mixed = pd.concat([long["Y"][:1000:5], long["Y"][1000:]])
    for result in (pair_run(thin), trend_run(mixed)):
        days = (result.equity.index[-1] - result.equity.index[0]).days
        a_year = len(result.returns) * 365.25 / days
        assert result.metrics["volatility"] == pytest.approx(
            result.returns.std(ddof=1) * a_year**0.5
        )
    assert_engines_agree(
        *market_and_backtest(thin, "kalman", **SHORT), {"threshold": [1, 2]}, [0, 1]
    )
    assert "bars a year, not the 252" in notes_of(thin)
    assert json.dumps(prices(long).to_dict()).count('"bars_a_year": 252') == 2


@pytest.mark.parametrize(
    ("period", "shift"), [("M", "start"), ("Q", "start"), ("W", -4), ("W", 2), ("W", -5)]
)
def test_periods_are_matched_whichever_end_labels_them(period, shift):
    labels = pd.date_range("1950", periods=200, freq={"M": "ME", "Q": "QE", "W": "W-FRI"}[period])
    same = PAIR[:200].set_axis(labels)
    moved = (
        labels.to_period(period).start_time
        if shift == "start"
        else labels + pd.Timedelta(days=shift)
    )
    apart = {"Y": same["Y"].set_axis(moved), "X": same["X"]}
    assert pair_run(apart).metrics["total_return"] == pair_run(same).metrics["total_return"]
    assert "matched to the others' by period" in notes_of(apart)
    if period == "M":
        pd.testing.assert_frame_equal(
            *(scan(data=d, evidence="off", z_window=20).tables["pairs"] for d in (apart, same))
        )


def test_tables_side_by_side_that_hold_no_prices_are_refused():
    rows = [f"2020-0{month}-02,0.4,2020-0{month + 1}-03,{month}" for month in (2, 4, 6)]
    file = write("actions.csv", "\n".join(["Date,Dividends,Date,Splits", *rows]))
    with pytest.raises(InputError, match="price"):
        prices(file)
