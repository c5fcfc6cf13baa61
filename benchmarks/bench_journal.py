"""An evening of a journal with 20 pairs, against `signal` on the same settings and prices."""

import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from kalmanbt.runners import journal, signal
from timing import BARS, finish, race, show

PAIRS, CASH, TRAIN = 20, 1e6, 504


def write_inputs(folder: Path, bars: int) -> list[str]:
    """The prices and settings. It returns the dates."""
    rng, closes = np.random.default_rng(0), {}
    for number in range(PAIRS):
        x = 3 + lfilter([1], [1, -0.9995], rng.normal(0, 0.01, bars))
        y = 0.5 + 0.7 * x + lfilter([1], [1, -0.97], rng.normal(0, 0.007, bars))
        closes |= {f"Y{number}": np.exp(y), f"X{number}": np.exp(x)}
    dates = pd.bdate_range(end="2022-12-30", periods=bars, name="Date")
    pd.DataFrame(closes, dates).to_csv(folder / "closes.csv")
    trade = [f"Y{number},X{number}" for number in range(PAIRS)]
    lines = 'command = "portfolio"', 'data = "closes.csv"', 'methods = "kalman"', f"trade = {trade}"
    (folder / "settings.toml").write_text("\n".join(lines))
    return list(dates.strftime("%Y-%m-%d"))


def evening(folder: Path, bars: int, evenings: int) -> list[Callable[[], dict[str, float]]]:
    """The last evening by the journal and by `signal`, after so many earlier ones."""
    folder.mkdir()
    dates, stored, copy = write_inputs(folder, bars), folder / "stored", folder / "copy"
    first, *later = (dates[bar] for bar in np.linspace(bars - 2, TRAIN, evenings, dtype=int)[::-1])
    journal.open(stored, config=folder, cash=CASH, end=first)
    for date in later:
        assert journal.update(stored, end=date).passed

    def update() -> dict[str, float]:
        shutil.copy(stored, copy)
        return dict(journal.update(copy, end=dates[-1]).to_dict()["target"])

    replay = partial(signal, config=folder, cash=CASH, trade_from=first, end=dates[-1])
    return [update, lambda: replay().to_dict()["target"]]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        new = evening(Path(name, "new"), BARS, 1)
        assert np.allclose(*pd.DataFrame([job() for job in new]).fillna(0).to_numpy())
        old = evening(Path(name, "old"), BARS, 25)
        for what, jobs in {"opened yesterday": new, "followed for 8 years": old}.items():
            ours, theirs = race(*jobs, rounds=3)
            detail = f"{ours:.2f} s, {theirs:.2f} s"
            show(f"Ten years, {what}: times signal's", ours / theirs, detail, most=1)
        short, long = race(old[0], evening(Path(name, "long"), 10 * BARS, 25)[0], rounds=3)
    show(
        "Ten times the history: times the time",
        long / short,
        f"{short:.2f} s, {long:.2f} s",
        most=12,
    )
    finish()
