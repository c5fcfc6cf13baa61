"""Write a table in a random dialect, and read it back."""

import csv
import gzip
import io
import re
from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest

from helpers import write
from kalmanbt import InputError
from kalmanbt.runners import prices

HEADERS = [
    (("Date", "Open", "Prev. Close", "Close"), ("ascii", "utf-8-sig", "utf-16")),
    (("Datum", "Eröffnung", "Vortag", "Schluss"), ("utf-8", "cp1252", "utf-16", "cp850")),
    (("Date", "Ouverture", "Clôture veille", "Clôture"), ("utf-8", "cp1252", "mac_roman")),
    (("Data", "Apertura", "Chiusura precedente", "Chiusura"), ("utf-8", "utf-16-le")),
    (("日期", "开盘价", "前收盘", "收盘价"), ("utf-8", "gbk")),
    (("日付", "始値", "前日終値", "終値"), ("utf-8-sig", "cp932", "euc_jp")),
]
DATES = [
    *(
        lambda d, f=f: d.strftime(f)
        for f in (
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%y",
            "%b %d, %Y",
            "%d-%b-%y",
            "%Y%m%d",
            "%Y/%m/%d 16:00",
            "%y%m%d",
            "%y-%b-%d",
            "%Y%m%d 160000",
            "%Y%m%d 16:00:00 America/New_York",
        )
    ),
    lambda d: d.tz_localize("Europe/Berlin").isoformat(),
    lambda d: f"{d - pd.Timedelta(hours=d.month % 2):%d.%m.%Y %H:%M:%S}.000 GMT+0200",
    lambda d: f"{d.timestamp():.0f}",
    lambda d: f"{d.timestamp() * 1000:.0f}",
    lambda d: str((d - pd.Timestamp("1899-12-30")).days),
]


def read_or_settle(path, spell_date, example):
    """Where the dates are refused, one of the formats that the message names must read them."""
    try:
        return prices(path)
    except InputError as error:
        named = re.search(r"year first or year last.*such as (\S+) or (\S+)\.$", str(error))
        assert named, error
    [right] = [f for f in named.groups() if example.strftime(f) == spell_date(example)]
    return prices(path, date_format=right)


@pytest.mark.parametrize("seed", range(400))
@pytest.mark.long_after(100)
def test_a_random_dialect_reads_back(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dates = pd.bdate_range(
        pd.Timestamp("1985") + pd.Timedelta(days=rng.integers(13_000)), periods=35
    )
    values = (10 ** rng.uniform(0, 6) * np.exp(rng.normal(0, 0.02, (35, 3)))).round(2)
    (header, encodings), spell_date = pick(*HEADERS), pick(*DATES)
    group, point = pick(("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", "."))
    money, case = pick("{}", "{}", "${}", "{} EUR"), pick(str, str.upper, str.lower, " {} ".format)

    def spell(value):
        return money.format(f"{value:,.2f}".translate({ord(","): group, ord("."): point}))

    body = [[spell_date(date), *map(spell, row)] for date, row in zip(dates, values, strict=True)]
    missing = rng.integers(35)
    body[missing][1:] = [pick("", "N/A", "null", "-", "#N/A")] * 3
    body.insert(rng.integers(35), pick([], [""] * 4, body[7]))
    order = [0, *rng.permutation([1, 2, 3])]
    table = [
        [row[i] for i in order] if row else row
        for row in [list(map(case, header)), *pick(body, body[::-1])]
    ]
    text = io.StringIO()
    dialect = {
        "delimiter": pick(",", ";", "\t"),
        "lineterminator": pick("\n", "\r\n", "\r"),
        "quoting": pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    }
    above, below = (
        pick([], [["Price history"], []], [["Made on", "2024-05-06"], [""] * 4]),
        pick([], [[], ["No warranty, (c) 2024"]]),
    )
    csv.writer(text, **dialect).writerows(above + table + below)
    content = pick(bytes, gzip.compress)(text.getvalue().encode(pick(*encodings)))

    bars = read_or_settle(write("A.csv", content), spell_date, dates[0]).prices["A"]
    assert list(bars.index) == list(dates.delete(missing))
    np.testing.assert_array_equal(
        bars[["open", "close"]], np.delete(values, missing, axis=0)[:, [0, 2]]
    )


@pytest.mark.parametrize("seed", range(120))
def test_a_random_layout_of_several_symbols_reads_back(seed):
    """Tables side by side, of different lengths, with dividend rows and columns that mislead."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    symbols = pick(["AAA", "BBB", "CCC"], ["USD", "JPY", "CHF"], ["X US Equity", "Y LN Equity"])
    style, spacer = pick("named", "titled", "settled"), pick([], [""])
    spell = pick("%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y", "roc")
    names = pick(["Date"] * 3, ["Date", "Date.1", "Date.2"], ["Datum", "Dates", "Date"])
    truth, blocks = {}, []
    for symbol, name in zip(symbols, names, strict=False):
        days = pd.bdate_range(f"2010-12-{rng.integers(1, 28)}", periods=rng.integers(25, 90))
        truth[symbol] = pd.Series(rng.uniform(20, 21, len(days)).round(2), days)
        texts = [
            f"{d.year - 1911}/{d:%m/%d}" if spell == "roc" else d.strftime(spell) for d in days
        ]
        body = [[text, f"{close:.2f}"] for text, close in zip(texts, truth[symbol], strict=True)]
        head = [[name, symbol]] if style == "named" else [[symbol, ""], [name, "PX_LAST"]]
        if style == "settled":
            head = [[symbol, "", "", ""], [name, "Last", "Settle", "Volume"]]
            body = [
                [text, close * (n == 3), close, str(rng.integers(2e7, 9e7))]
                for n, (text, close) in enumerate(body)
            ]
        elif style == "titled" and rng.random() < 0.5:
            body.insert(9, [texts[9], "0.21 Dividend"])
        blocks.append([row + spacer for row in head + pick(body, body[::-1])])
    blank = [""] * len(blocks[0][0])
    table = [[c for part in row for c in part] for row in zip_longest(*blocks, fillvalue=blank)]
    if rng.random() < 0.3:
        pd.DataFrame(table).to_excel(path := "A.xlsx", header=False, index=False)
    else:
        path = write("A.csv", "".join(",".join(row) + "\n" for row in table))

    found = prices(path).prices
    assert list(found) == symbols
    for symbol, closes in truth.items():
        assert found[symbol]["close"].to_dict() == closes.to_dict()
