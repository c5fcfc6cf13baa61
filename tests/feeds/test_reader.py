"""One small file for each kind of export."""

import gzip
import io
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from helpers import SHARED, cli_json, closes_of, make_pair, needs_shared, shared_cases, write
from kalmanbt import InputError
from kalmanbt.feeds.files import _read
from kalmanbt.runners import compare, prices

EXPECTED = {"2020-03-12": 1234.5, "2020-03-13": 1240.25}
CLEAN = "Date,Close\n2020-03-12,1234.5\n2020-03-13,1240.25\n"


def rows(header, first, second, end="\n"):
    return end.join([header, first, second]).lstrip() + end


def dated(first, second):
    return rows("Date,Close", f"{first},1234.5", f"{second},1240.25")


def numbered(first, second):
    return rows("Date\tClose", f"2020-03-12\t{first}", f"2020-03-13\t{second}")


KINDS = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "    "),
    "one space": CLEAN.replace(",", " "),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles and notes": "My prices\nAs of,2021-01-05\n\n"
    + CLEAN
    + "\nSource: a vendor, 2021\nAverage,1237\n",
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "repeated header": CLEAN + CLEAN,
    "units row": CLEAN.replace("Close\n", "Close\n,USD\n"),
    "no header": CLEAN.removeprefix("Date,Close\n"),
    "no header ohlc": rows(
        "", "2020.03.12,00:00,1230,1250,1200,1234.5,7", "2020.03.13,00:00,1231,1250,1200,1240.25,8"
    ),
    "row numbers": rows(",Date,Close", "0,2020-03-12,1234.5", "1,2020-03-13,1240.25"),
    "r row names": rows('"Close"', '"2020-03-12",1234.5', '"2020-03-13",1240.25'),
    "trailing delimiter": rows("Date,Close", "2020-03-12,1234.5,", "2020-03-13,1240.25,"),
    "padded": rows(' DATE , "close" ', ' 2020-03-12 , "1,234.5"', ' 2020-03-13 , "1,240.25"'),
    "german": rows(
        "Datum;Vortag;Eröffnung;Schlusskurs", "12.03.20;1;2;1.234,5 €", "13.03.20;1;2;1.240,25 €"
    ).encode("cp1252"),
    "french": rows(
        "Date;Ouverture;Clôture", "12 mars 2020;1;1\u202f234,5", "13 mars 2020;1;1\u00a0240,25"
    ),
    "spanish": rows(
        "Fecha;Cierre anterior;Cierre",
        "12 de marzo de 2020;1;1234,5",
        "13 de marzo de 2020;1;1240,25",
    ),
    "polish": rows(
        "Data;Otwarcie;Zamknięcie", "2020-03-12;1;1234,5", "2020-03-13;1;1240,25"
    ).encode("cp1250"),
    "russian": rows("Дата;Откр.;Цена", "12.03.2020;1;1234,5", "13.03.2020;1;1240,25").encode(
        "cp1251"
    ),
    "chinese": rows("日期,前收盘,收盘价", "2020/3/12,1,1234.5", "2020/3/13,1,1240.25").encode(
        "gbk"
    ),
    "japanese": rows(
        "日付,始値,終値,調整後終値", "2020年3月12日,1,2,1234.5", "2020年3月13日,1,2,1240.25"
    ).encode("cp932"),
    "previous close": rows(
        "Date,Prev Close,Close (prev),Last", "2020-03-12,1,1,1234.5", "2020-03-13,2,2,1240.25"
    ),
    "numbered headers": rows(
        "date,1. open,4. close,5. adjusted close", "2020-03-12,1,2,1234.5", "2020-03-13,1,2,1240.25"
    ),
    "initials": rows("t,o,h,l,c", "1583971200000,1,2,1,1234.5", "1584057600000,1,2,1,1240.25"),
    "joined headers": rows(
        "Index,KO.Open,KO.Close,KO.Adjusted", "2020-03-12,1,2,1234.5", "2020-03-13,1,2,1240.25"
    ),
    "swiss": numbered("CHF 1'234.50", "CHF 1’240.25"),
    "dollars": numbered("$1,234.50", "US$ 1,240.25"),
    "exponents": numbered("1.2345E+03", "1.24025e3"),
    "full width": numbered("１２３４．５", "1240.25"),
    "month first": dated("3/12/2020", "3/13/2020"),
    "day first": dated("12/03/2020", "13/03/2020"),
    "two-digit year": dated("12-Mar-20", "13-MAR-20"),
    "two-digit year first": dated("20/03/12", "20/03/13"),
    "long names": dated('"Thursday, March 12th, 2020"', '"Friday, March 13th, 2020"'),
    "compact": dated("20200312", "20200313"),
    "seconds and milliseconds": dated("1584023400", "1584109800000"),
    "excel serials": dated("43902", "43903"),
    "afternoon": dated("3/12/2020 4:00 PM", "3/13/2020 4:00 PM"),
    "tokyo": dated("2020-03-12T00:00:00+09:00", "2020-03-13T00:00:00+09:00"),
    "summer time": dated("2020-03-12 23:00:00-05:00", "2020-03-13 23:00:00-04:00"),
    "newest first": rows("Date,Close", "2020-03-13,1240.25", "2020-03-12,1234.5"),
    "missing": CLEAN
    + "".join(
        f"2020-03-{16 + n},{t}\n"
        for n, t in enumerate(["", "null", ".", "#N/A N/A", "#DIV/0!", "--", "k.A.", "NaN"])
    ),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_reads_like_a_clean_file(kind):
    assert closes_of(write("prices.csv", KINDS[kind])) == EXPECTED


@needs_shared
@pytest.mark.parametrize("case", shared_cases("exports/expected.json"))
def test_real_exports_need_no_options(case):
    found = cli_json("prices", SHARED / "exports" / case["file"])["symbols"]
    assert len(found) == len(case["symbols"])
    for wanted in case["symbols"]:
        [got] = [s for s in found if wanted["symbol"] in (None, s["symbol"])]
        assert got.items() >= (wanted | {"symbol": got["symbol"]}).items()


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (dated("12/03/2020", "12/04/2020"), "--date-format", {"date_format": "%m/%d/%Y"}),
        (numbered("1,234", "1,240"), "--decimal", {"decimal": "."}),
        (numbered("1.234", "1.240").replace("\t", ";"), "--decimal", {"decimal": ","}),
        (numbered("998", "1.240"), "--decimal", {"decimal": ","}),
        (
            rows("Date,Open,High,Low", "2020-03-12,1,2,3", "2020-03-13,1,2,3"),
            "--price-column",
            {"price_column": "open"},
        ),
        (
            rows("Date,Prev Close", "2020-03-12,1", "2020-03-13,2"),
            "--price-column",
            {"price_column": "Prev Close"},
        ),
        (
            rows("Date,Close,Close", "2020-03-12,1,2", "2020-03-13,1,2"),
            "--price-column",
            {"price_column": "3"},
        ),
        (rows("", "2020-03-12,1,2", "2020-03-13,1,2"), "--price-column", {"price_column": "3"}),
        (
            dated("20-Mar-12", "20-Mar-13"),
            "such as %y-%b-%d or %d-%b-%y",
            {"date_format": "%y-%b-%d"},
        ),
        (dated("31-Dec-20", "31-Dec-21"), "year first or year last", {"date_format": "%d-%b-%y"}),
        (dated("31/12/20", "31/12/21"), "year first or year last", {"date_format": "%d/%m/%y"}),
        (dated("201011", "201012"), "%Y%m or %y%m%d", {"date_format": "%Y%m"}),
        (
            rows("Date,Close,Date,Close", "2020-03-12,1,2020-03-13,2", "2020-03-13,1,2020-03-16,2"),
            "--price-column",
            {"price_column": 4},
        ),
        (dated("2020d072", "2020d073"), "--date-format", {"date_format": "%Yd%j"}),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(content, message, options):
    path = write("prices.csv", content)
    with pytest.raises(InputError, match=message):
        prices(path)
    assert len(closes_of(path, **options)) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (np.random.default_rng(0).bytes(4000), "binary"),
        ("<!DOCTYPE html><html><body>429</body></html>", "web page"),
        ('{"error": "no"}', "JSON"),
        ("Date,Close\n", "no rows"),
        (gzip.compress(CLEAN.encode() * 50)[:-20], "damaged|cut"),
        (b"PK\x03\x04 not really", "damaged"),
        (b"PAR1 not really", "damaged"),
        (CLEAN + "2020-03-13,1241\n", "two rows for 2020-03-13"),
        (CLEAN + "2020-02-30,1241\n", "line 4: '2020-02-30' is not a date"),
        (CLEAN + "soon,1241\n2020-03-17,1242\n", "line 4: 'soon' is not a date"),
        (CLEAN + "2020-03-16,12a4\n", "line 4: '12a4'"),
        (CLEAN + "2020-03-16,inf\n", "line 4: 'inf'"),
        (CLEAN + "2020-03-16,1,241.5\n", "line 4 has 3 cells"),
        (CLEAN.replace(".", ","), "more cells than the header"),
        (CLEAN + '2020-03-16,"12,5"\n', "mix decimal marks"),
        (dated("13/03/2020", "03/16/2020"), "day first or month first|not a date"),
        (
            "Date,Close,Volume\n2020-03-12,1234.5,1\n2020-03-13,1240.25,1\n2020-03-16,12",
            "cut short",
        ),
        (
            'Date,Close,Note\n2020-03-11,1,a\n2020-03-12,2,"b\n2020-03-13,3,c\n2020-03-16,4,d\n',
            "quotation",
        ),
        (
            rows("Date,Close,Date,Close", "2020-03-12,1,2020-03-13,2", "2020-03-13,1,2020-03-16,2"),
            "side by side",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_files_get_a_clear_message(content, message):
    with pytest.raises(InputError, match=f"prices.csv: .*({message})"):
        prices(write("prices.csv", content))


@pytest.mark.parametrize(
    ("last", "message"),
    [("2020_076,1,001.5\n", "line 5 has 3 cells"), ("2020_076,12", "cut short")],
)
def test_broken_rows_are_refused_under_a_given_date_format(last, message):
    header, rest = ("Date,Close", "") if last.endswith("\n") else ("Date,Close,Volume", ",7")
    whole = "".join(f"2020_07{day},998.5{rest}\n" for day in (1, 2, 3))
    with pytest.raises(InputError, match=message):
        prices(write("a.csv", f"{header}\n{whole}{last}"), date_format="%Y_%j")


def test_case_variants_of_a_symbol_are_one_series():
    text = rows("Date,Symbol,Close", "2020-03-12,KO,1234.5", "2020-03-13,ko,1240.25")
    found = prices(write("a.csv", text)).to_dict()["symbols"]
    assert [(entry["symbol"], entry["rows"]) for entry in found] == [("KO", 2)]


def test_other_columns_decide_the_decimal_mark():
    text = rows("Date;Price;Change", "12.03.2020;141.264;0,24%", "13.03.2020;140.928;1,35%")
    assert list(closes_of(write("a.csv", text)).values()) == [141264, 140928]
    assert list(closes_of(write("b.csv", numbered("1.234", "1.240"))).values()) == [1.234, 1.24]


def test_options_override_every_guess():
    text = "Date,Close,Adj Close,Мой\n01.02.2020,4,2,7\n01.03.2020,6,3,8\n".encode("koi8-r")
    path = write("a.csv", text)
    assert closes_of(path, price_column="Close", date_format="%m.%d.%Y") == {
        "2020-01-02": 4,
        "2020-01-03": 6,
    }
    assert closes_of(path, price_column="Мой", encoding="koi8-r") == {
        "2020-02-01": 7,
        "2020-03-01": 8,
    }


def test_the_adjusted_close_scales_the_other_prices():
    text = "Date,Open,High,Low,Close,Adj Close,Volume\n2020-03-12,10,12,8,11,5.5,1.5K\n"
    assert prices(write("KO.csv", text)).prices["KO"].iloc[0].tolist() == [5, 6, 4, 5.5, 1500]


def test_a_suspended_day_is_dropped_but_a_traded_zero_is_kept():
    text = "Date,Open,Close,Volume\n2020-03-11,1,1,5\n2020-03-12,0,0,0\n2020-03-13,1,0,5\n"
    [facts] = prices(write("a.csv", text)).to_dict()["symbols"]
    assert (facts["rows"], facts["last_close"], facts["dropped"]) == (
        2,
        0,
        {"no trading (all zero)": 1},
    )


def test_intraday_offsets_become_utc():
    text = (
        dated("2020-11-01 01:30:00-04:00", "2020-11-01 01:00:00-05:00")
        + "2020-11-01 01:30:00-05:00,1\n"
    )
    assert list(closes_of(write("a.csv", text))) == [
        f"2020-11-01 0{t}:00+00:00" for t in ("5:30", "6:00", "6:30")
    ]


@pytest.mark.parametrize("options", [{}, {"timezone": "Asia/Tokyo"}])
def test_a_daily_bar_in_unix_time_keeps_its_local_date(options):
    days = pd.bdate_range("2020-03-02", periods=10, tz="Asia/Tokyo")
    text = "time,close\n" + "".join(f"{day.timestamp():.0f},1\n" for day in days)
    assert list(closes_of(write("a.csv", text), **options)) == [str(day.date()) for day in days]


PAIR = make_pair(bars=30).rename(columns={"Y": "LOW", "X": "NA"}).rename_axis("Date")
LONG = PAIR.melt(ignore_index=False, var_name="Ticker", value_name="Close")
DOWNLOAD = pd.concat({"Close": PAIR, "Open": PAIR * 2}, axis=1, names=["Price", "Ticker"])
SHAPES = {
    "wide": PAIR,
    "long": LONG,
    "download": DOWNLOAD,
    "by ticker": DOWNLOAD.swaplevel(axis=1).sort_index(axis=1),
    "closes only": DOWNLOAD[["Close"]],
}


def assert_is_pair(report):
    found = pd.DataFrame({symbol: bars["close"] for symbol, bars in report.prices.items()})
    assert list(found.index) == list(PAIR.index)
    np.testing.assert_allclose(found[list(PAIR)], PAIR, rtol=1e-14)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("suffix", ["", "csv", "csv.gz", "zip", "xlsx", "parquet"])
def test_every_shape_in_every_container(shape, suffix):
    frame = SHAPES[shape]
    if suffix:
        getattr(frame, {"xlsx": "to_excel", "parquet": "to_parquet"}.get(suffix, "to_csv"))(
            f"p.{suffix}"
        )
    assert_is_pair(prices(data=f"p.{suffix}" if suffix else frame))


@pytest.mark.parametrize(
    "names",
    [
        ["SYM", "KO"],
        ["PX", "LOW", "KO", "RELIANCE.NS"],
        ["DATA", "DAY", "TIME"],
        ["Stock", "Index"],
    ],
)
def test_tickers_that_look_like_headers_stay_tickers(names):
    pd.DataFrame(dict.fromkeys(names, PAIR["NA"])).to_csv("p.csv")
    assert list(prices("p.csv").prices) == names


def test_pandas_objects_in_other_forms():
    assert_is_pair(prices(LONG.set_index("Ticker", append=True)))
    assert_is_pair(prices(LONG.reset_index().astype({"Date": str})))
    assert_is_pair(prices(PAIR.tz_localize("Asia/Tokyo")))
    assert_is_pair(prices(PAIR["LOW"], PAIR["NA"]))
    with pytest.raises(InputError, match="no dates"):
        prices(PAIR.reset_index(drop=True))


def test_folders_archives_and_sheets_give_a_symbol_a_file():
    folder, book = Path("folder"), openpyxl.Workbook()
    folder.mkdir()
    write(folder / "README.txt", "Nothing to see.")
    with zipfile.ZipFile("all.zip", "w") as archive:
        for symbol, close in PAIR.items():
            close.rename("Close").to_csv(folder / f"{symbol}.csv")
            archive.write(folder / f"{symbol}.csv")
            sheet = book.create_sheet(symbol)
            for row in [
                ["Report"],
                [],
                [None, "Date", "Close"],
                *([None, d.to_pydatetime(), c] for d, c in close.items()),
                ["End"],
            ]:
                sheet.append(row)
    book.save("all.xlsx")
    for data in (folder, "all.zip", "all.xlsx", sorted(folder.glob("*.csv"))):
        assert_is_pair(prices(data=data))
    assert list(prices("all.xlsx", sheet="NA").prices) == ["all"]
    assert "Skipped" in prices(folder).notes[0]


def test_numbers_typed_as_text_in_a_sheet_keep_the_true_numbers_intact():
    book = openpyxl.Workbook()
    for row in (
        ["Datum", "Kurs"],
        [datetime(2020, 3, 11), 1.234],
        [datetime(2020, 3, 12), "1.234,5"],
        ["13.03.2020", "1240,25"],
    ):
        book.active.append(row)
    book.save("a.xlsx")
    assert closes_of("a.xlsx") == {"2020-03-11": 1.234} | EXPECTED


def test_one_symbol_with_two_histories_is_refused():
    with pytest.raises(InputError, match="never joined"):
        prices("NA", data=[PAIR, PAIR * 2])


@pytest.mark.parametrize("packing", ["plain", "gzip", "gzip in parts", "zip", "parquet"])
def test_the_size_limit_counts_uncompressed_bytes(packing, monkeypatch):
    monkeypatch.setattr(_read, "SIZE_LIMIT", 100_000)
    text, archive = CLEAN.encode() * 10_000, io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as zipped:
        zipped.writestr("a.csv", text)
    content = {
        "plain": text,
        "gzip": gzip.compress(text),
        "gzip in parts": gzip.compress(text) + gzip.compress(b"\n"),
        "zip": archive.getvalue(),
        "parquet": pd.DataFrame({"close": np.ones(50_000)}).to_parquet(),
    }
    with pytest.raises(InputError, match="over the limit"):
        prices(write("big.csv", content[packing]))


def test_suspicious_prices_are_warned_of_in_the_report_too(tmp_path):
    pair = make_pair()
    assert not prices(pair).notes
    pair.iloc[200:, 0] /= 2
    pair.iloc[100:115, 1] = pair.iloc[100, 1]
    report = compare(pair.drop(pair.index[250:270]), methods="kalman", train=60, evidence="off")
    page = report.save(tmp_path / "out").read_text()
    for warning in (
        f"on {pair.index[200].date()}, which looks like an unadjusted split",
        "15 equal prices",
        "gap of 29 days",
    ):
        assert warning in page


def test_legs_of_different_frequency_are_refused():
    pair = make_pair()
    with pytest.raises(InputError, match="Y is daily, X is weekly"):
        compare(pair.Y, pair.X[::5])
