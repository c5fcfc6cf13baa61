"""Write results/filters.md: every filter on simulated worlds, and on real prices where they exist.

python scripts/compare_filters.py [WORLDS]
"""

import runpy
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from kalmanbt import InputError
from kalmanbt.research.backtests._resolve import market_and_backtests
from kalmanbt.research.inputs import TradeRequest
from kalmanbt.settings._commands import Settings
from kalmanbt.settings._methods import BOOK_METHODS
from kalmanbt.storage import write_atomically

ROOT = Path(__file__).resolve().parents[1]
PRICES, WORLDS = ROOT.parent / "shared/prices", runpy.run_path(str(ROOT / "tests/worlds.py"))
HEDGES, TRENDS = (*BOOK_METHODS, "kalman-auto"), ("adaptive", "steady", "velocity", "auto")
BARS, TRAIN, RELATED = 2520, 504, 0.7
PAIR_WORLDS = {
    "The gap halves in 3 bars": partial(WORLDS["gap_reverts"], half_life=3),
    "In 10 bars": partial(WORLDS["gap_reverts"], half_life=10),
    "In 30 bars": partial(WORLDS["gap_reverts"], half_life=30),
    "A third of each move lasts": partial(WORLDS["gap_reverts"], half_life=6, lasting=1 / 3),
    "The hedge ratio wanders": WORLDS["ratio_wanders"],
    "Reversion comes and goes": WORLDS["comes_and_goes"],
    "Fat tails, storms and jumps": WORLDS["stormy"],
    "Reverts only outside a band (*)": WORLDS["banded"],
    "Overshoots before it reverts (*)": WORLDS["overshooting"],
    "Nothing to earn": partial(WORLDS["gap_reverts"], half_life=6, lasting=1),
}
TREND_WORLDS = {
    "A drift that halves in 60 bars": WORLDS["drift_persists"],
    "Bull and bear years (*)": WORLDS["bull_and_bear"],
    "Nothing to earn": partial(WORLDS["random_walks"], legs=1),
}
MEASURES = {
    "sharpe": ("Median Sharpe ratio", "{:.2f}"),
    "total_return": ("Return", "{:+.1%}"),
    "max_drawdown": ("Worst drawdown", "{:.1%}"),
    "trades": ("Trades", "{:.0f}"),
    "variance_removed": ("Share of y's variance that the hedge removed", "{:.1%}"),
    "innovation_std": ("Deviation of the innovations (1 is right)", "{:.2f}"),
    "innovation_autocorrelation": ("Their autocorrelation (0 is right)", "{:.2f}"),
}
OPENING = f"""# The filters side by side

Do the [self-tuning filters](../docs/methods.md#self-tuning-filters) beat the published ones? Every
method here has its default settings, trades from bar {TRAIN}, pays 5 bps a leg and is filled at the
next close. A cell with ± is a mean Sharpe ratio and its standard error; the others are medians.
`scripts/compare_filters.py` writes this page.

Real pairs are those whose daily returns correlate by more than {RELATED} over the training bars,
taken from the top down with no symbol in more than two. Only symbols with every bar count, so all
are survivors. They share one market, so their standard errors are too small."""
ON_WORLDS = """## Simulated worlds

Each row is {count} histories of ten years, from `tests/worlds.py`. Most of these worlds resemble
the self-tuning filters' own models, and so flatter them. Those marked (*) were built not to."""


def measured(histories: Iterable[pd.DataFrame], methods: Sequence[str]) -> pd.DataFrame:
    """A row for each method on each history. One that some method refuses is left out."""
    rows = []
    for prices in histories:
        terms = {"cost_bps": 5, "fill": "next-close", "trade_from": str(prices.index[TRAIN].date())}
        request = TradeRequest(data=prices, methods=methods)
        try:
            market, backtests = market_and_backtests(request, Settings.of("sweep", terms), None)
            results = [backtest.with_engine("compiled").run(market) for backtest in backtests]
        except InputError as error:
            print(f"Left out {'/'.join(prices)}: {error}")
            continue
        rows += [{"method": result.method, **result.metrics} for result in results]
    # A run that never traded has earned nothing.
    return pd.DataFrame(rows).fillna({"sharpe": 0.0})


def sharpes(runs: pd.DataFrame) -> list[str]:
    each = runs.groupby("method", sort=False)["sharpe"]
    return [f"{own.mean():.2f} ± {own.sem():.2f}" for _, own in each]


def table(corner: str, methods: Sequence[str], rows: Mapping[str, Sequence[str]]) -> str:
    lines = [[corner, *(f"`{name}`" for name in methods)], ["---", *["---:"] * len(methods)]]
    lines += [[title, *cells] for title, cells in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def simulated(count: int) -> Iterator[str]:
    yield ON_WORLDS.format(count=count)
    for corner, worlds, methods in (
        ("Pairs", PAIR_WORLDS, HEDGES),
        ("Trends", TREND_WORLDS, TRENDS),
    ):
        rows = {
            title: sharpes(
                measured(
                    (make(np.random.default_rng([at, seed]), BARS) for seed in range(count)),
                    methods,
                )
            )
            for at, (title, make) in enumerate(worlds.items())
        }
        yield table(corner, methods, rows)


def related_pairs(closes: pd.DataFrame) -> Iterator[pd.DataFrame]:
    correlations = np.log(closes[:TRAIN]).diff().corr().to_numpy()
    firsts, seconds = np.nonzero(np.triu(correlations > RELATED, 1))
    used: Counter[int] = Counter()
    for at in np.argsort(-correlations[firsts, seconds], kind="stable"):
        legs = [firsts[at], seconds[at]]
        if max(used[leg] for leg in legs) < 2:
            used.update(legs)
            yield closes.iloc[:, legs]


def real(title: str, file: str) -> Iterator[str]:
    closes = pd.read_csv(PRICES / file, index_col=0, parse_dates=True).dropna(axis=1)
    yield f"## {title}, {closes.index[0].year} to {closes.index[-1].year}"
    singles = (closes[[symbol]] for symbol in closes)
    for what, histories, methods in (
        ("pairs", related_pairs(closes), HEDGES),
        ("trends", singles, TRENDS),
    ):
        runs = measured(histories, methods)
        medians = runs.groupby("method", sort=False).median()
        rows = {"Mean Sharpe ratio": sharpes(runs)}
        rows |= {
            label: list(map(form.format, medians[name]))
            for name, (label, form) in MEASURES.items()
            if name in medians
        }
        yield table(f"{len(runs) // len(methods)} {what}", methods, rows)
    held = closes[TRAIN:].pct_change()
    sharpe = (held.mean() / held.std()).mean() * 252**0.5
    yield f"Holding each symbol had a mean Sharpe ratio of {sharpe:.2f}."


if __name__ == "__main__":
    if not PRICES.is_dir():
        sys.exit("The real prices are absent. See CONTRIBUTING.md.")
    blocks = [OPENING, *real("Funds and large stocks", "universe.csv.gz")]
    blocks += [
        *real("S&P 500 stocks", "sp500.csv.gz"),
        *simulated(int(sys.argv[1]) if sys.argv[1:] else 30),
    ]
    write_atomically(ROOT / "results/filters.md", "\n\n".join(blocks).encode() + b"\n")
