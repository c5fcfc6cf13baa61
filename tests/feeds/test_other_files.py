"""Files of members, groups and rates; folders with a file a day; and faults that do not matter."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from helpers import SHARED, cli, cli_json, closes_of, make_pair, needs_shared, shared_cases, write
from kalmanbt import InputError
from kalmanbt.feeds.files._rates import read_rates
from kalmanbt.feeds.files._symbol_lists import read_groups, read_members
from kalmanbt.runners import compare, prices
from kalmanbt.settings._groups import ReaderSettings


def cases(folder):
    found = shared_cases(f"cases/{folder}/expected.json")
    return list(found.items()) if SHARED.is_dir() else [(None, None)]


@needs_shared
@pytest.mark.parametrize(("name", "expected"), cases("more_prices"))
def test_the_reference_prices(name, expected):
    words = "prices", "--data", SHARED / "cases/more_prices" / name, *expected[0].get("args", ())
    if "ask" in expected[0]:
        assert expected[0]["ask"] in cli(*words).stderr
        return
    for own, right in zip(cli_json(*words)["symbols"], expected, strict=True):
        for key in right.keys() & own.keys():
            assert own[key] == right[key] or right[key] is None, key


@needs_shared
@pytest.mark.parametrize(("name", "case"), cases("tables"))
def test_the_reference_tables(name, case):
    path, words = SHARED / "cases/tables" / name, case.get("args", [])
    given = {
        flag[2:].replace("-", "_"): value
        for flag, value in zip(words[::2], words[1::2], strict=True)
    }
    reading = ReaderSettings.of(given)
    known = list(prices(path.parent / given["data"] if "data" in given else "sample").prices)
    if "ask" in case:
        with pytest.raises(InputError, match=case["ask"]):
            read_rates(str(path), reading)
    elif case["kind"] == "rate":
        rates = read_rates(str(path), reading)[0]
        assert {day: rates.asof(day) for day in case["right"]} == pytest.approx(case["right"])
    elif case["kind"] == "groups":
        assert read_groups(path, reading, known) == case["right"]
    else:
        found = json.loads(
            read_members(path, reading, known).to_json(orient="records", date_format="iso")
        )
        rows = [(r["symbol"], r["start"][:10], r["end"] and r["end"][:10]) for r in found]
        assert sorted(rows) == sorted(tuple(row.values()) for row in case["right"])


MONTHS = pd.date_range("2014", periods=30, freq="MS")


def rate_file(header, cell, dates="%Y-%m-%d", above="", mark=","):
    rows = (f"{day:{dates}}{mark}{cell}\n" for day in MONTHS)
    return str(write("rates.csv", f"{above}{header}\n{''.join(rows)}"))


@pytest.mark.parametrize(
    ("file", "suffix", "options", "percent", "note"),
    [
        (("Date,Rate", "2.40%"), "", {}, 2.4, None),
        (("Date;Zins", "2,40 %", "%d.%m.%Y", "", ";"), "", {}, 2.4, None),
        (("Date,Rate", '"2,400"'), "", {"decimal": ","}, 2.4, None),
        (
            ("Date,Rate", "2.40"),
            "",
            {"decimal": ",", "date_format": "%d/%m/%Y", "price_column": "PX"},
            2.4,
            None,
        ),
        (("Date,RF", "0.2", "%Y%m"), ":month", {}, 2.4, None),
        (("Date,RF", "0.2", "%Y%m"), ":year", {}, 0.2, None),
        (("Date,Yield (% per month)", "0.2"), "", {}, 2.4, "percent a month"),
        (("Date,Bill", "0.2", "%Y-%m", "Percent a month\n\n"), "", {}, 2.4, "percent a month"),
        ((",Mkt-RF,SMB,RF", "1.5,-2.1,0.2", "%Y%m"), "", {}, 2.4, "percent a month"),
        (("Date,Rate", "0.024"), "", {}, 0.024, "if fractions"),
        (("Date,1 Mo,3 Mo", "2.3,2.4"), ":3 Mo", {}, 2.4, None),
        (("Date,1 Mo,3 Mo", "2.3,2.4"), "", {"price_column": "3 Mo"}, 2.4, None),
    ],
)
def test_rates_come_out_as_percent_a_year(file, suffix, options, percent, note):
    rates, notes = read_rates(rate_file(*file) + suffix, ReaderSettings(**options))
    assert list(rates.index) == list(MONTHS)
    assert rates.to_numpy() == pytest.approx(percent)
    assert note in notes[0] if note else not notes


def test_the_advice_for_one_file_works_and_leaves_the_others_alone():
    make_pair().to_csv("prices.csv")
    file = rate_file("Date,Rate", '"2,400"', "%d/%m/%Y")
    options = {"data": "prices.csv", "methods": "ls", "train": 60, "evidence": "off"}
    with pytest.raises(InputError, match="--date-format|--decimal"):
        compare(cash_rate=file, **options)
    report = compare(cash_rate=file, decimal=",", date_format="%d/%m/%Y", **options)
    assert report.results[0].equity.equals(compare(cash_rate=2.4, **options).results[0].equity)
    assert not [note for note in report.notes if "no effect" in note]


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "xlsx", "parquet"])
def test_members_are_matched_however_they_are_spelled_and_stored(ending):
    ends = pd.to_datetime([None, "2019-06-24", None, None])
    table = pd.DataFrame(
        {
            "Name": list("abcd"),
            "Ticker": ["brk.b", "BF/B", "901", "GONE"],
            "Added": MONTHS[:4],
            "Removed": ends,
        }
    )
    {"xlsx": table.to_excel, "parquet": table.to_parquet}.get(ending, table.to_csv)(
        f"m.{ending}", index=False
    )
    members = read_members(f"m.{ending}", ReaderSettings(), ["BRK-B", "BF-B", "000901"])
    assert members["symbol"].tolist() == ["BRK-B", "BF-B", "000901", "GONE"]
    assert members["start"].tolist() == list(MONTHS[:4])
    assert members["end"].isna().tolist() == [True, False, True, True]


def test_a_row_for_each_member_on_each_date_is_read_and_a_list_of_additions_is_not():
    rows = "date,symbol\n2020-01-01,A\n2020-01-01,B\n2020-01-01,C\n2021-01-01,A\n2021-01-01,C\n"
    members = read_members(write("m.csv", rows), ReaderSettings(), []).set_index("symbol")
    assert members["end"].dropna().to_dict() == {"B": pd.Timestamp("2021")}
    with pytest.raises(InputError, match="all the members on each date"):
        read_members(
            write("m.csv", "date,symbol\n2020-01-01,A\n2021-01-01,B\n"), ReaderSettings(), []
        )


DAYS = pd.bdate_range("2024-03-04", periods=30)


def long_file(row):
    rows = (f"{day:%Y-%m-%d},{s},{n + 10.5}\n" for n, day in enumerate(DAYS) for s in ("A", "B"))
    return write(
        "long.csv", "date,symbol,close\n" + "".join(rows).replace("2024-03-05,B,11.5\n", row)
    )


@pytest.mark.parametrize(
    ("row", "message", "is_dated"),
    [
        ("2024-03-05,B,11.5\n2024-03-05,B,12\n", "two rows for 2024-03-05", True),
        ("2024-03-05,B,11.5.1x\n", "line 5: '11.5.1x'", True),
        ("2024-03-35,B,11.5\n", "line 5: '2024-03-35' is not a date", False),
    ],
)
def test_a_fault_stops_only_what_uses_its_symbol_and_date(row, message, is_dated):
    file = long_file(row)
    assert len(closes_of("A", data=file)) == 30
    for symbols in (["B"], []):
        with pytest.raises(InputError, match=f"long.csv: .*{message}"):
            prices(*symbols, data=file)
    if is_dated:
        assert len(closes_of("B", data=file, start="2024-03-06")) == 28


def test_companies_that_shared_a_ticker_are_never_spliced_in_silence():
    def file(code):
        rows = (f"{1 + (n >= 10)},{day:%Y%m%d},A,{n + 10.5}\n" for n, day in enumerate(DAYS))
        return write("crsp.csv", f"{code},date,TICKER,PRC\n{''.join(rows)}")

    with pytest.raises(InputError, match="A is PERMNO 1 until 2024-03-15, and 2 from 2024-03-18"):
        prices("A", data=file("PERMNO"))
    assert len(closes_of("A", data="crsp.csv", end="2024-03-15")) == 10
    assert {n: len(bars) for n, bars in prices("crsp.csv").prices.items()} == {"1": 10, "2": 20}
    assert "If those are two companies" in " ".join(prices("A", data=file("CUSIP")).notes)


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("day{n}.csv", "SYMBOL,DATE,CLOSE", "{symbol},{day:%d/%m/%Y},{close}"),
        ("{day:%Y}/eod_{day:%Y%m%d}.csv", "Ticker;Close;Volume", "{symbol};{close};45000"),
    ],
)
def test_a_folder_with_a_file_a_day(name, header, row):
    for n, day in enumerate(DAYS):
        path = Path("days", name.format(n=n, day=day))
        os.makedirs(path.parent, exist_ok=True)
        rows = (
            row.format(symbol=s, day=day, close=n + 10.5 if s == "A" or n != 7 else "1x5")
            for s in "AB"
        )
        write(
            path,
            "\n".join(
                [
                    header + (header[6] + "Extra") * (n > 20),
                    *(r + (header[6] + "1") * (n > 20) for r in rows),
                    "",
                ]
            ),
        )
    bars = prices("A", data="days").prices["A"]
    assert list(bars.index) == list(DAYS)
    np.testing.assert_array_equal(bars["close"], np.arange(30) + 10.5)
    with pytest.raises(InputError, match=r"(day7|20240313)\.csv, line 3: '1x5'"):
        prices("B", data="days")
