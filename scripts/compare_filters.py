"""Compare every filter on real prices and on simulated worlds, as a Markdown page.

write_results.py saves the page in results/filters.
"""

import runpy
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

ROOT = Path(__file__).resolve().parents[1]
WORLDS = runpy.run_path(str(ROOT / "tests/worlds.py"))
HEDGES = (*BOOK_METHODS, "kalman-auto")
TRENDS = ("adaptive", "steady", "velocity", "auto")
HISTORIES_PER_WORLD = 30
BARS = 2520
TRAIN = 504
MIN_CORRELATION = 0.7
MAX_PAIRS_PER_SYMBOL = 2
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
# The label and number format of each metric whose median is shown.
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

Do the [self-tuning filters](../../docs/methods.md#self-tuning-filters) beat the published ones?
Every method here has its default settings, trades from bar {TRAIN}, pays 5 bps a leg and is filled
at the next close. A cell with ± is a mean Sharpe ratio and its standard error; the others are
medians. `make results` writes this page, with `scripts/compare_filters.py`.

Real pairs are those whose daily returns correlate by more than {MIN_CORRELATION} over the training
bars, taken from the top down with no symbol in more than two. Only symbols with every bar count, so
all are survivors. They share one market, so their standard errors are too small."""
WORLDS_OPENING = f"""## Simulated worlds

Each row is {HISTORIES_PER_WORLD} histories of ten years, from `tests/worlds.py`. Most of these
worlds resemble the self-tuning filters' own models, and so flatter them. Those marked (*) were
built not to."""


def run_backtests(histories: Iterable[pd.DataFrame], methods: Sequence[str]) -> pd.DataFrame:
    """Backtest each method on each history, and return a row of metrics for each run.

    A history that some method refuses is left out for all of them.
    """
    rows = []
    for prices in histories:
        first_trading_day = str(prices.index[TRAIN].date())
        options = {"cost_bps": 5, "fill": "next-close", "trade_from": first_trading_day}
        request = TradeRequest(data=prices, methods=methods)
        try:
            market, backtests = market_and_backtests(request, Settings.of("sweep", options), None)
            results = [backtest.with_engine("compiled").run(market) for backtest in backtests]
        except InputError as error:
            print(f"Left out {'/'.join(prices)}: {error}")
            continue
        rows += [{"method": result.method, **result.metrics} for result in results]

    # A run that never traded has earned nothing.
    return pd.DataFrame(rows).fillna({"sharpe": 0.0})


def mean_sharpe_cells(runs: pd.DataFrame) -> list[str]:
    """Format each method's mean Sharpe ratio with its standard error."""
    by_method = runs.groupby("method", sort=False)["sharpe"]
    return [f"{sharpes.mean():.2f} ± {sharpes.sem():.2f}" for _, sharpes in by_method]


def markdown_table(corner: str, methods: Sequence[str], rows: Mapping[str, Sequence[str]]) -> str:
    """Lay out a table with a column for each method. `corner` heads the column of row titles."""
    header = [corner, *(f"`{name}`" for name in methods)]
    alignment = ["---", *["---:"] * len(methods)]
    body = [[title, *cells] for title, cells in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, alignment, *body])


def simulated_section() -> Iterator[str]:
    """Yield the paragraphs and tables about the simulated worlds."""
    yield WORLDS_OPENING

    groups = [("Pairs", PAIR_WORLDS, HEDGES), ("Trends", TREND_WORLDS, TRENDS)]
    for corner, worlds, methods in groups:
        rows = {}
        for world_number, (title, simulate) in enumerate(worlds.items()):
            seeds = ([world_number, history] for history in range(HISTORIES_PER_WORLD))
            histories = (simulate(np.random.default_rng(seed), BARS) for seed in seeds)
            rows[title] = mean_sharpe_cells(run_backtests(histories, methods))
        yield markdown_table(corner, methods, rows)


def related_pairs(closes: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield the closes of pairs whose returns correlate in the training bars, the closest first."""
    correlations = np.log(closes[:TRAIN]).diff().corr().to_numpy()
    firsts, seconds = np.nonzero(np.triu(correlations > MIN_CORRELATION, 1))

    times_used: Counter[int] = Counter()
    for candidate in np.argsort(-correlations[firsts, seconds], kind="stable"):
        legs = [firsts[candidate], seconds[candidate]]
        if max(times_used[leg] for leg in legs) < MAX_PAIRS_PER_SYMBOL:
            times_used.update(legs)
            yield closes.iloc[:, legs]


def real_section(title: str, file: Path) -> Iterator[str]:
    """Yield the paragraphs and tables about one file of real closes."""
    closes = pd.read_csv(file, index_col=0, parse_dates=True).dropna(axis=1)
    yield f"## {title}, {closes.index[0].year} to {closes.index[-1].year}"

    single_symbols = (closes[[symbol]] for symbol in closes)
    groups = [("pairs", related_pairs(closes), HEDGES), ("trends", single_symbols, TRENDS)]
    for noun, histories, methods in groups:
        runs = run_backtests(histories, methods)
        medians = runs.groupby("method", sort=False).median()
        rows = {"Mean Sharpe ratio": mean_sharpe_cells(runs)}
        for metric, (label, number_format) in MEASURES.items():
            if metric in medians:
                rows[label] = [number_format.format(median) for median in medians[metric]]
        yield markdown_table(f"{len(runs) // len(methods)} {noun}", methods, rows)

    returns = closes[TRAIN:].pct_change()
    sharpe = (returns.mean() / returns.std()).mean() * 252**0.5
    yield f"Holding each symbol had a mean Sharpe ratio of {sharpe:.2f}."


def filters_page(prices_folder: Path) -> str:
    """Run the whole comparison on the reference prices, and return it as Markdown."""
    blocks = [
        OPENING,
        *real_section("Funds and large stocks", prices_folder / "universe.csv.gz"),
        *real_section("S&P 500 stocks", prices_folder / "sp500.csv.gz"),
        *simulated_section(),
    ]
    return "\n\n".join(blocks) + "\n"
