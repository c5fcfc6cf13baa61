"""A sweep against vectorbt and Backtrader's `optstrategy`, how it grows, and its machine code."""

import re
import sys
import tempfile
from functools import partial

import numba
import numpy as np
import pandas as pd

from kalmanbt.engines._runs import NO_MARKS
from kalmanbt.engines.compiled import _batch, _kernel
from kalmanbt.engines.compiled._prepare import Variation, build_batch
from kalmanbt.research.backtests._resolve import market_and_backtests
from kalmanbt.research.inputs import TradeRequest
from kalmanbt.runners import Report, sweep
from kalmanbt.settings._commands import Settings
from timing import (
    BARS,
    in_new_process,
    pair,
    peak_megabytes,
    race,
    race_rates,
    show,
    show_rate_ratio,
    show_time_ratio,
    size,
)

RUNS = size(400_000, smoke=200)
VECTORBT_RUNS = size(1000, smoke=10)
BACKTRADER_RUNS = size(8, smoke=2)
CHECKED_RUNS = 50
SCALING_RUNS = size(50_000, smoke=100)
SAVED_RUNS = size(1_000_000, smoke=1000)
KERNEL_DIVISIONS = 4  # For the gain, the weights, the z-score and the return.


def alphas(runs: int) -> np.ndarray:
    return np.geomspace(1e-7, 1e-3, runs)


def our_sweep(prices: pd.DataFrame, runs: int, **options: object) -> Report:
    """Run the whole `sweep`, with its checks, ranking, overfitting tests and Backtrader re-run.

    The evidence is off. It is a fixed number of further backtests, which `evidence_cost` times.
    """
    return sweep(prices, grid={"alpha": alphas(runs)}, evidence="off", **options)


def against_peers() -> None:
    """Time a sweep in which every run has its own alpha, here and on each peer."""
    # Imported here, so that the process whose memory is measured does not load the peers.
    from peers import VECTORBT_ENGINES, assert_same_runs, backtrader_sweep, vectorbt_sweep

    prices = pair()
    our_runs = our_sweep(prices, CHECKED_RUNS).tables["runs"]
    for engine in VECTORBT_ENGINES:
        assert_same_runs(our_runs, vectorbt_sweep(prices, alphas(CHECKED_RUNS), engine))

    their_sweep = partial(vectorbt_sweep, prices, alphas(VECTORBT_RUNS))
    all_cores, one_thread, backtrader, *vectorbt = race_rates(
        (RUNS, partial(our_sweep, prices, RUNS)),
        (RUNS, partial(our_sweep, prices, RUNS, workers=1)),
        (BACKTRADER_RUNS, partial(backtrader_sweep, prices, alphas(BACKTRADER_RUNS))),
        *((VECTORBT_RUNS, partial(their_sweep, engine)) for engine in VECTORBT_ENGINES),
        rounds=3,
        warm_up=False,
    )
    for engine, rate in zip(VECTORBT_ENGINES, vectorbt, strict=True):
        show(f"vectorbt's {engine} engine", rate, "a second")
    show_rate_ratio("A sweep on all cores, against vectorbt", all_cores, max(vectorbt))
    show_rate_ratio("A sweep on one thread, against vectorbt", one_thread, max(vectorbt))
    show_rate_ratio("A sweep on all cores, against optstrategy", all_cores, backtrader)


def saved_sweep_megabytes() -> float:
    """Run the largest sweep, save its blocks and report, and return the process's peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        our_sweep(pair(), SAVED_RUNS, out=folder).save(folder)
    return peak_megabytes()


def scaling() -> None:
    """Time ten times the runs and ten times the bars, and measure a large sweep's memory."""
    base, more_runs, more_bars = race(
        partial(our_sweep, pair(BARS, "h"), SCALING_RUNS),
        partial(our_sweep, pair(BARS, "h"), 10 * SCALING_RUNS),
        partial(our_sweep, pair(10 * BARS, "h"), SCALING_RUNS),
        rounds=3,
        warm_up=False,
    )
    show_time_ratio("Ten times the runs", more_runs, base)
    show_time_ratio("Ten times the bars", more_bars, base)
    show(f"{SAVED_RUNS:,} backtests, saved", in_new_process(saved_sweep_megabytes), "MB at peak")


def evidence_cost() -> None:
    """Express the time that the evidence adds to a sweep as a number of its backtests."""
    alpha_count = size(2000, smoke=2)
    threshold_count = 100
    grid = {"alpha": f"1e-7:1e-3:log{alpha_count}", "threshold": f"0.5:2:{threshold_count}"}
    job = partial(sweep, pair(), grid=grid)
    with_evidence, without = race(job, partial(job, evidence="off"), rounds=3)

    backtests = (with_evidence / without - 1) * alpha_count * threshold_count
    detail = f"{with_evidence:.3g} s, {without:.3g} s without it"
    show("The evidence takes as long as", backtests, "backtests", detail)


def kernel_llvm() -> str:
    """Compile the sweep's kernel and return its LLVM code, which Numba's cache does not keep."""
    settings = Settings.of("sweep", {})
    market, [backtest] = market_and_backtests(TradeRequest([pair()]), settings, None)
    batch = build_batch(backtest.sleeve, market, Variation(np.arange(8), {"alpha": alphas(8)}), 0)
    arguments = _batch.kernel_arguments(market, batch, backtest.account, NO_MARKS)

    kernel = numba.njit(error_model="numpy", _nrt=False)(_kernel.run_group.py_func)
    group = 0
    kernel(*arguments[:-2], group, *arguments[-2:])
    return kernel.inspect_llvm(kernel.signatures[0])


def vectorisation_faults() -> list[str]:
    """Print how many runs share one instruction of the kernel, and list what is not vectorised."""
    code = kernel_llvm()
    division_widths = [int(width) for width in re.findall(r"fdiv <(\d+) x double>", code)]
    show("The kernel works on", max(division_widths, default=1), "lanes at once")

    faults = []
    if len(division_widths) < KERNEL_DIVISIONS:
        faults.append("The filter or the account is not vectorised.")
    if not re.search(r"call <\d+ x double> @llvm\.sqrt", code):
        faults.append("The z-score is not vectorised.")
    if not re.search(r"call <\d+ x double> @llvm\.copysign", code):
        faults.append("The rule or the sizing is not vectorised.")
    if "call void @llvm.masked.store" in code:
        faults.append("The kernel has masked stores, which cost tens of cycles before Zen 4.")
    return faults


if __name__ == "__main__":
    kernel_faults = vectorisation_faults()
    against_peers()
    scaling()
    evidence_cost()
    if kernel_faults:
        sys.exit("\n".join(kernel_faults))
