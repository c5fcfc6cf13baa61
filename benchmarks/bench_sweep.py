"""The compiled engine against vectorbt and optstrategy, its scaling, and its machine code."""

import re
import tempfile
import time
from functools import partial

import numba
import numpy as np

from kalmanbt.engines._runs import NO_MARKS
from kalmanbt.engines.compiled import _batch, _kernel
from kalmanbt.engines.compiled._prepare import Variation, build_batch
from kalmanbt.research.backtests._resolve import market_and_backtests
from kalmanbt.research.inputs import TradeRequest
from kalmanbt.runners import sweep
from kalmanbt.settings._commands import Settings
from timing import BARS, finish, in_new_process, pair, peak_megabytes, race, show


def alphas(count: int) -> np.ndarray:
    return np.geomspace(1e-7, 1e-3, count)


def ours(prices: object, count: int, **options: object) -> object:
    """The whole function: checks, ranking, overfitting tests and the Backtrader re-run too.

    The evidence is a fixed number of further backtests, which bench_verdict.py times.
    """
    return sweep(prices, grid={"alpha": alphas(count)}, evidence="off", **options)


def against_peers(runs: int = 400_000, peer_runs: int = 1000, slow_runs: int = 8) -> None:
    from peers import VECTORBT_ENGINES, UsualStrategy, training_fit, usual_cerebro, vectorbt_sweep

    prices = pair()
    table = ours(prices, 50).tables["runs"][["total_return", "max_drawdown"]]
    for engine in VECTORBT_ENGINES:
        theirs = vectorbt_sweep(prices, alphas(50), engine)[:2]
        assert np.abs(table.to_numpy().T - theirs).max() < 1e-9

    def optstrategy() -> None:
        cerebro, fit = usual_cerebro(prices), training_fit(*np.log(prices.to_numpy().T))
        cerebro.optstrategy(UsualStrategy, fit=[fit], alpha=alphas(slow_runs))
        cerebro.run(stdstats=False)

    jobs = partial(ours, prices, runs), partial(ours, prices, runs, workers=1)
    peers = [partial(vectorbt_sweep, prices, alphas(peer_runs), e) for e in VECTORBT_ENGINES]
    counts = np.array([runs, runs, slow_runs, peer_runs, peer_runs])
    every, one, backtrader, *engines = counts / race(*jobs, optstrategy, *peers, rounds=3)
    for engine, rate in zip(VECTORBT_ENGINES, engines, strict=True):
        show(f"vectorbt, {engine} engine: backtests a second", rate)
    vectorbt = max(engines)
    show(
        "sweep, all cores: times the faster vectorbt",
        every / vectorbt,
        f"{every:,.0f}, {vectorbt:,.0f} a second",
        least=150,
    )
    show("sweep, one thread: times the faster vectorbt", one / vectorbt, f"{one:,.0f} a second")
    show(
        "sweep, all cores: times optstrategy on all cores",
        every / backtrader,
        f"{backtrader:.1f} a second",
    )


def a_million() -> tuple[float, float]:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        ours(pair(), 1_000_000, out=folder).save(folder)
    return peak_megabytes(), time.perf_counter() - start


def scaling() -> None:
    sizes = ((BARS, 50_000), (BARS, 500_000), (10 * BARS, 50_000))
    base, runs, bars = race(
        *(partial(ours, pair(size, "h"), count) for size, count in sizes), rounds=3
    )
    show("ten times the runs: time", runs / base, f"{base:.2f} s, {runs:.2f} s", most=12)
    show("ten times the bars: time", bars / base, f"{base:.2f} s, {bars:.2f} s", most=12)
    megabytes, seconds = in_new_process(a_million)
    show(
        "a million backtests, saved: peak MB",
        megabytes,
        f"{seconds:.0f} s from start-up",
        most=1000,
    )


def machine_code() -> None:
    """Cached code cannot be inspected, so this compiles the same function afresh."""
    request, settings = TradeRequest([pair()]), Settings.of("sweep", {})
    market, [backtest] = market_and_backtests(request, settings, None)
    batch = build_batch(backtest.sleeve, market, Variation(np.arange(8), {"alpha": alphas(8)}), 0)
    kernel = numba.njit(error_model="numpy", _nrt=False)(_kernel.run_group.py_func)
    *before, scratch, given = _batch.kernel_arguments(market, batch, backtest.account, NO_MARKS)
    kernel(*before, 0, scratch, given)
    code = kernel.inspect_llvm(kernel.signatures[0])
    # The pass has four divisions (gain, weights, z-score, equity), one root and one copysign.
    found = {
        "filter and account": len(re.findall(r"fdiv <\d+ x double>", code)) >= 4,
        "z-score": bool(re.search(r"call <\d+ x double> @llvm\.sqrt", code)),
        "rule and sizing": bool(re.search(r"call <\d+ x double> @llvm\.copysign", code)),
    }
    width = max(map(int, re.findall(r"fdiv <(\d+) x double>", code)), default=1)
    detail = ", ".join(
        f"{name}: {'vector' if is_vector else 'SCALAR'}" for name, is_vector in found.items()
    )
    masked = code.count("call void @llvm.masked.store")  # Each costs tens of cycles before Zen 4.
    show("stores that are not masked: all of them", not masked, least=1)
    show("lanes in one instruction", width if all(found.values()) else 1, detail, least=2)


if __name__ == "__main__":
    machine_code()
    against_peers()
    scaling()
    finish()
