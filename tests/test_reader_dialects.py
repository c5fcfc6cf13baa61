"""Write a table in a random dialect, and read it back."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest

from helpers import write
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
        )
    ),
    lambda d: d.tz_localize("Europe/Berlin").isoformat(),
    lambda d: f"{d.timestamp():.0f}",
    lambda d: f"{d.timestamp() * 1000:.0f}",
    lambda d: str((d - pd.Timestamp("1899-12-30")).days),
]


@pytest.mark.parametrize("seed", range(400))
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

    bars = prices(write("A.csv", content)).prices["A"]
    assert list(bars.index) == list(dates.delete(missing))
    np.testing.assert_array_equal(
        bars[["open", "close"]], np.delete(values, missing, axis=0)[:, [0, 2]]
    )
