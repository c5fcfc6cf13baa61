"""Races and damage in what we keep on disk, and how the command ends."""

import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from helpers import COMMAND, SHORT, cli, make_pair, write
from kalmanbt import InputError, runners
from kalmanbt.numerics import _compile_cache, _jit
from kalmanbt.runners import open_results, sweep

PAIR = make_pair()
SWEEP = {"grid": {"threshold": [0.5, 1, 1.5, 2]}, "block_size": 2, "evidence": "off", **SHORT}


def halved(value):
    return value / 2 if isinstance(value, float) else value // 2


@pytest.fixture
def first_run(tmp_path, monkeypatch):
    """Each call gives what a new process would have: nothing compiled, and one cache folder."""
    monkeypatch.setattr(_jit, "_kernel_folder", lambda: str(tmp_path / "kernels"))
    return lambda: _jit.compiled(halved)


def stored():
    return sorted(Path("kernels").rglob("*.nbc"))


def test_two_first_runs_at_once_keep_their_own_code(first_run, monkeypatch):
    write_file = _compile_cache.write_atomically

    def overtaken(path, content):
        """The other run saves after this one has chosen its file, and before it writes."""
        monkeypatch.setattr(_compile_cache, "write_atomically", write_file)
        first_run()(5)
        write_file(path, content)

    monkeypatch.setattr(_compile_cache, "write_atomically", overtaken)
    first_run()(5.0)
    later = first_run()
    assert (later(5), later(5.0)) == (2, 2.5) and later.stats.cache_hits.total() == 2


@pytest.mark.parametrize(
    "damage",
    [lambda a, b: (b, a), lambda a, b: (b"", b[:-9]), lambda a, b: (a[:900] + a[901:], b"x")],
)
def test_swapped_or_damaged_code_is_a_miss_and_is_mended(first_run, damage):
    first_run()(5), first_run()(5.0)
    for path, content in zip(stored(), damage(*map(Path.read_bytes, stored())), strict=True):
        path.write_bytes(content)
    for hits in (0, 2):
        later = first_run()
        assert (later(5), later(5.0)) == (2, 2.5) and later.stats.cache_hits.total() == hits


def test_a_cache_that_cannot_be_written_is_a_miss(first_run):
    function = first_run()
    shutil.rmtree("kernels")
    write("kernels", "a file where the folder was")
    assert function(5) == 2


@pytest.mark.parametrize("resume", [False, True])
def test_a_second_writer_is_refused(resume):
    refusals = []

    def start_another(label, done, total):
        if done == 2:
            with pytest.raises(InputError, match="Another kalmanbt is writing") as refusal:
                sweep(PAIR, out="out", resume=resume, **SWEEP)
            refusals.append(refusal)

    first = sweep(PAIR, out="out", progress=start_another, **SWEEP)
    assert refusals and first.to_dict() == sweep(PAIR, out="out", resume=True, **SWEEP).to_dict()


def test_a_block_of_another_job_or_place_is_computed_again():
    whole = sweep(PAIR, out="out", **SWEEP).tables["runs"]
    sweep(make_pair(seed=1), out="other", **SWEEP)
    shutil.copy("out/kalmanbt-blocks/block-0.npz", "out/kalmanbt-blocks/block-1.npz")
    shutil.copy("other/kalmanbt-blocks/block-0.npz", "out/kalmanbt-blocks")
    assert sweep(PAIR, out="out", resume=True, **SWEEP).tables["runs"].equals(whole)


def test_a_closed_pipe_loses_no_report():
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, "prices", "KO", "--data", "sample", "--out", "out"]
    assert subprocess.run(command, stdout=writer, stderr=writer, check=False).returncode == 141
    os.close(writer)
    assert open_results("out")[0]["command"] == "prices"


@pytest.mark.parametrize(
    ("error", "code"), [(ZeroDivisionError, 3), (MemoryError, 3), (SystemExit(1), 2)]
)
def test_only_look_ahead_exits_with_1(monkeypatch, error, code):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(runners, "check", fail)
    assert cli("check", "kalman").exit_code == code


def test_too_many_threads_get_one_line(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(InputError, match=r"cannot start 500 workers .* Lower --workers"):
        sweep(PAIR, workers=500, **SWEEP)


def test_a_warm_compare_imports_neither_statsmodels_nor_scipys_solvers():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "compare", "--no-report"]
    for _ in range(2):
        done = subprocess.run([*command, "--simulations", "19"], capture_output=True, text=True)
        if "Compiling" not in done.stderr:
            break
    assert done.returncode == 0 and "backtrader" in done.stderr
    assert not re.findall(r"statsmodels|scipy\.(?:linalg|stats)|matplotlib|plotly", done.stderr)
