"""Resuming, and a real Dask cluster on loopback."""

import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from helpers import COMMAND, EXAMPLES, cli, make_pair, make_universe
from kalmanbt import InputError, KalmanbtError, NetworkError
from kalmanbt.jobs import Job
from kalmanbt.runners import portfolio, scan, sweep, walkforward
from kalmanbt.settings import JobSettings

pytestmark = pytest.mark.slow

PAIR = make_pair()
SWEEP = {
    "grid": {"alpha": "1e-7:1e-3:log40", "threshold": "0.5:2:10"},
    "train": 60,
    "block_size": 10,
    "simulations": 19,
}


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def blocks():
    return list(Path("out/kalmanbt-blocks").glob("block-*"))


def interrupt(label, done, total):
    if done >= total / 2:
        raise KeyboardInterrupt


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
@pytest.mark.long
def test_a_killed_and_resumed_sweep_equals_an_unbroken_one(how):
    arguments = [
        "sweep",
        "--grid",
        "alpha=1e-7:1e-3:log100",
        "--grid",
        "threshold=0.5:2:400",
        "--simulations=19",
        "--json",
    ]
    process = subprocess.Popen(
        [*COMMAND, *arguments, "--out", "out", "--block-size", "16", "--workers", "1"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: len(blocks()) > 20)
    process.send_signal(getattr(signal, how))
    said = process.communicate()[1]
    assert how == "SIGKILL" or (process.returncode == 130 and "--resume" in said)
    assert len(blocks()) < 2500 and not Path("out/report.html").exists()
    resumed, unbroken = (
        cli(*arguments, "--out", "out", "--resume"),
        cli(*arguments, "--out", "whole"),
    )
    assert json.loads(resumed.stdout) == json.loads(unbroken.stdout)
    assert Path("out/runs.csv").read_bytes() == Path("whole/runs.csv").read_bytes()


def test_blocks_and_report_share_a_folder_under_the_home_sign(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    sweep(PAIR, out="~/out", **SWEEP).save("~/out")
    assert blocks() and Path("out/record.json").exists() and not Path("~").exists()


def test_resuming_redoes_only_missing_and_damaged_blocks_and_refuses_changes():
    with pytest.raises(KeyboardInterrupt):
        sweep(PAIR, out="out", progress=interrupt, **SWEEP)
    for data, options, message in (
        (PAIR * 1.01, {"resume": True}, "the data differ"),
        (PAIR, {"resume": True, "cost_bps": 1}, "the settings differ"),
        (
            PAIR,
            {"resume": True, "grid": {"alpha": "1e-7:1e-2:log40", "threshold": "0.5:2:10"}},
            "the settings differ",
        ),
        (PAIR, {}, "unfinished job"),
    ):
        with pytest.raises(InputError, match=message):
            sweep(data, out="out", **SWEEP | options)
    assert len(blocks()) == 20
    blocks()[0].write_bytes(blocks()[0].read_bytes()[:-40])
    done = []
    resumed = sweep(
        PAIR, out="out", resume=True, progress=lambda *step: done.append(step[1]), **SWEEP
    )
    assert done[0] == 190
    assert resumed.tables["runs"].equals(sweep(PAIR, **SWEEP).tables["runs"])


@pytest.fixture
def cluster():
    dask, log = (
        [sys.executable, "-m", "dask"],
        {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL},
    )
    shared = [
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        "scheduler.json",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    processes = [subprocess.Popen([*dask, "scheduler", "--port", "0", *shared], **log)]
    try:
        processes += [
            subprocess.Popen([*dask, "worker", "--nthreads", "1", "--no-nanny", *shared], **log)
            for _ in range(2)
        ]
        wait_until(Path("scheduler.json").exists)
        with distributed.Client(scheduler_file="scheduler.json", set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        yield address, processes[0], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.long
def test_a_cluster_gives_the_local_results_even_when_a_worker_is_killed(cluster, caplog):
    address, scheduler, workers = cluster
    for runner, data, table, options in (
        (sweep, PAIR, "runs", SWEEP),
        (
            sweep,
            PAIR,
            "runs",
            {
                "methods": EXAMPLES / "my_hedge.py",
                "grid": {"memory": [50, 99]},
                "train": 60,
                "workers": 1,
            },
        ),
        (walkforward, PAIR, "folds", SWEEP | {"lookback": 60}),
        (scan, "sample", "pairs", {"top": 1, "block_size": 50}),
        (portfolio, make_universe(), "selections", {"formation": 99, "lags": 1, "methods": "ls"}),
    ):
        local, remote = (
            runner(data=data, **options),
            runner(data=data, scheduler=address, **options),
        )
        assert local.tables[table].equals(remote.tables[table])

    def kill_midway(label, done, total):
        if done >= total / 4:
            workers[0].kill()

    survived = sweep(PAIR, scheduler=address, progress=kill_midway, **SWEEP)
    assert workers[0].poll() is not None and workers[1].poll() is None
    assert survived.tables["runs"].equals(sweep(PAIR, **SWEEP).tables["runs"])

    def lose_midway(label, done, total):
        if done >= total / 4:
            scheduler.kill()

    caplog.clear()
    with pytest.raises(NetworkError, match="Lost the Dask scheduler"):
        sweep(PAIR, scheduler=address, progress=lose_midway, **SWEEP)
    assert not caplog.records


def test_a_job_with_blocks_missing_is_not_done(monkeypatch):
    @contextmanager
    def without_threads(*_):
        yield None, 0

    monkeypatch.setattr("kalmanbt.jobs._job.open_pool", without_threads)
    with pytest.raises(KalmanbtError, match="stopped after 0 of 400"):
        sweep(PAIR, out="out", **SWEEP)
    assert not Path("out/kalmanbt-blocks/job.json").exists()


SIGNS_IN = """
import os, pathlib, backtrader as bt

class Idle(bt.Strategy):
    params = (("period", 10),)
    def start(self):
        pathlib.Path(__file__).with_name(f"{os.getpid()}.pid").touch()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.long
def test_workers_end_with_a_command_that_is_killed():
    def workers():
        return {int(path.stem) for path in Path().glob("*.pid")} - {command.pid}

    def is_running(pid):
        return psutil.pid_exists(pid) and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    Path("idle.py").write_text(SIGNS_IN)
    line = "sweep KO --data sample --methods idle.py --grid period=1:2000:2000 --workers 2 --json"
    command = subprocess.Popen([*COMMAND, *line.split()], stderr=subprocess.DEVNULL)
    wait_until(lambda: len(workers()) == 2)
    command.kill()
    assert command.wait() == -signal.SIGKILL
    wait_until(lambda: not any(map(is_running, workers())))


def test_blas_has_one_thread_in_a_job_and_its_own_number_again_afterwards():
    def threads(*_):
        return np.array([p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"])

    with threadpool_limits(2, "blas"):
        before, job = threads(), Job(JobSettings(workers=2), None, {}, 1, None)
        assert all((during == 1).all() for _, during in job.run("", threads, [3]))
        assert threads().tolist() == before.tolist()
