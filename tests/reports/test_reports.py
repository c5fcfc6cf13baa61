import csv
import json
import os
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

from helpers import SHORT, cli, make_pair
from kalmanbt import InputError
from kalmanbt.reports import signed_percent
from kalmanbt.reports.render import _folder
from kalmanbt.runners import compare, open_results, prices

PAIR = make_pair()
HOSTILE = ["<script>", "=1+1", "[red]", "$x^$", "../\x1b[2J"]
GRID = {"threshold": [0.5, 1, 2], "alpha": [1e-5, 1e-3]}


def quick(data=PAIR, **options):
    return compare(data=data, methods="kalman", evidence="off", **SHORT | options)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("table_format", ["csv", "parquet"])
def test_a_folder_holds_everything_and_opens_again(table_format):
    report = compare(PAIR, cost_bps=2, simulations=19, **SHORT)
    report.save("out", table_format=table_format)
    charts = {
        "returns",
        "drawdowns",
        "hedge-ratios",
        "spreads",
        "z-scores",
        "spread-return-parts",
        "luck",
    }
    assert {path.stem for path in Path("out").glob("*.png")} == set(report.charts) >= charts
    record, tables = open_results("out")
    assert (record["kalmanbt_format"], record["settings"]["cost_bps"]) == (1, 2)
    assert record["result"] == report.to_dict()
    assert tables.keys() == report.tables.keys()
    for name, table in tables.items():
        pd.testing.assert_frame_equal(table, report.tables[name], check_dtype=False)


def test_a_long_table_is_written_in_pieces_to_the_same_bytes(monkeypatch):
    quick().save("whole")
    monkeypatch.setattr(_folder, "_CHUNK_ROWS", 7)
    quick().save("pieces")
    assert snapshot("whole") == snapshot("pieces")


def test_a_report_can_come_back_from_another_process():
    report = quick()
    assert pickle.loads(pickle.dumps(report)).summary.equals(report.summary)


def test_the_data_hash_follows_the_data():
    hashes = [
        quick(data).to_dict()["data"][0]["sha256"] for data in (PAIR, PAIR.copy(), PAIR + [0, 1e-9])
    ]
    assert hashes[0] == hashes[1] != hashes[2]


def test_saving_again_replaces_our_files_and_no_others():
    quick().save("out")
    Path("out/notes.txt").write_text("mine")
    Path("out/spreads.png").write_text("edited, so mine")
    prices(PAIR).save("out")
    assert set(snapshot("out")) == {
        "report.html",
        "record.json",
        "summary.csv",
        "prices.png",
        "notes.txt",
        "settings.toml",
        "spreads.png",
    }


@pytest.mark.parametrize("name", ["report.html", "record.json", "summary.csv"])
@pytest.mark.parametrize("ours_first", [False, True])
def test_a_file_in_the_way_stops_the_save(name, ours_first):
    Path("out").mkdir()
    if ours_first:
        prices(PAIR).save("out")
    Path("out", name).write_text("mine")
    before = snapshot("out")
    with pytest.raises(InputError, match="left alone"):
        prices(PAIR * 2).save("out")
    assert snapshot("out") == before


def test_out_must_be_a_folder():
    Path("out").write_text("mine")
    assert "is a file" in cli("compare", "--out", "out/deeper").stderr


def test_a_record_cannot_point_outside_its_folder():
    prices(PAIR).save("out")
    shutil.copy("out/summary.csv", "mine.csv")
    record = json.loads(Path("out/record.json").read_text())
    record["files"]["../mine.csv"] = record["files"]["summary.csv"]
    Path("out/record.json").write_text(json.dumps(record))
    with pytest.raises(InputError):
        prices(PAIR).save("out")
    assert Path("mine.csv").exists()


def test_a_full_disk_leaves_the_old_report_whole(monkeypatch):
    prices(PAIR).save("out")
    before, calls = snapshot("out"), iter([None, None])

    def sync(_):
        if next(calls, "full"):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(OSError, match="No space"):
        prices(PAIR * 2).save("out")
    assert snapshot("out") == before


@pytest.mark.parametrize("symbol", HOSTILE)
@pytest.mark.long_after(2)
def test_a_symbol_stays_text_everywhere(symbol):
    PAIR.rename(columns={"Y": symbol}).to_csv("p.csv")
    result = cli(
        "compare",
        symbol,
        "X",
        "--data",
        "p.csv",
        "--train",
        60,
        "--methods",
        "ls",
        "--evidence",
        "off",
    )
    assert symbol.replace("\x1b", r"\x1b") in result.stdout and "\x1b" not in result.stdout
    [folder] = Path("kalmanbt-out").iterdir()
    assert (folder / "report.html").read_text("utf-8").count("<script>") == 2
    with (folder / "fills.csv").open() as file:
        assert not any(cell.startswith("=") for row in csv.reader(file) for cell in row)
    assert symbol in set(open_results(folder)[1]["fills"]["symbol"])
    title = quick("p.csv").plot().texts[0]
    assert title._preprocess_math(title.get_text())[1] is False


def test_a_method_keeps_its_colour_and_charts_are_labelled():
    report, colours = compare(PAIR, simulations=19, **SHORT), {}
    for name in report.charts:
        figure = report.plot(name)
        [legend] = figure.legends
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True):
            if text.get_text() in set(report.summary["method"]):
                colours.setdefault(text.get_text(), set()).add(handle.get_color())
        assert figure.axes[0].get_ylabel() and figure.axes[-1].get_xlabel()
        assert (
            figure.axes[-1].get_xlabel() != "Date"
            or "training" in legend.get_texts()[-1].get_text()
        )
    assert [len(found) for found in colours.values()] == [1, 1, 1]
    assert len(set.union(*colours.values())) == 3


def test_runners_print_nothing_and_refuse_unknown_options(capsys):
    assert "<iframe" in prices(PAIR)._repr_html_()
    quick()
    assert capsys.readouterr() == ("", "")
    with pytest.raises(InputError, match="Did you mean cost_bps"):
        quick(cost=5)


@pytest.mark.parametrize(
    ("value", "text"), [(0.123, "+12.3%"), (1234.5, "+123,450.0%"), (3.397e104, "+3.40e+106%")]
)
def test_a_gain_stays_short_however_it_has_compounded(value, text):
    assert signed_percent(value) == text
