"""One evening of a journal of 20 pairs, against `signal`, and as its history grows."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from kalmanbt.runners import journal, signal
from timing import BARS, cointegrated_closes, race, show_time_ratio, size

PAIRS = size(20, smoke=2)
EVENINGS = size(25, smoke=2)
CASH = 1e6
TRAIN = 504


def write_inputs(folder: Path, bars: int) -> list[str]:
    """Write a portfolio's prices and settings to a new folder, and return the prices' dates."""
    rng = np.random.default_rng(0)
    closes = {}
    for number in range(PAIRS):
        closes[f"Y{number}"], closes[f"X{number}"] = cointegrated_closes(rng, bars)
    dates = pd.bdate_range(end="2022-12-30", periods=bars, name="Date")

    folder.mkdir()
    pd.DataFrame(closes, dates).to_csv(folder / "closes.csv")
    trade = [f"Y{number},X{number}" for number in range(PAIRS)]
    settings = f'command = "portfolio"\ndata = "closes.csv"\nmethods = "kalman"\ntrade = {trade}'
    (folder / "settings.toml").write_text(settings)
    return list(dates.strftime("%Y-%m-%d"))


class Account:
    """A journal that has been kept until the day before its prices end.

    With one evening it was opened on that day. With more, they are spread evenly from the end of
    the training bars.
    """

    def __init__(self, folder: Path, bars: int, evenings: int) -> None:
        dates = write_inputs(folder, bars)
        evening_bars = np.linspace(bars - 2, TRAIN, evenings, dtype=int)[::-1]
        self.folder = folder
        self.file = folder / "kept.journal"
        self.first_date = dates[evening_bars[0]]
        self.last_date = dates[-1]

        journal.open(self.file, config=folder, cash=CASH, end=self.first_date)
        for bar in evening_bars[1:]:
            assert journal.update(self.file, end=dates[bar]).passed

    def targets_by_journal(self) -> dict[str, float]:
        """Enter the last evening in a copy of the journal, and return the shares to hold."""
        copy = shutil.copy(self.file, self.folder / "copy.journal")
        return journal.update(copy, end=self.last_date).to_dict()["target"]

    def targets_by_signal(self) -> dict[str, float]:
        """Replay the whole history with `signal`, and return the shares to hold."""
        dates = {"trade_from": self.first_date, "end": self.last_date}
        return signal(config=self.folder, cash=CASH, **dates).to_dict()["target"]


def main() -> None:
    warm_race = partial(race, rounds=2, warm_up=False)
    with tempfile.TemporaryDirectory() as folder:
        new = Account(Path(folder, "new"), BARS, evenings=1)
        targets = pd.DataFrame([new.targets_by_journal(), new.targets_by_signal()]).fillna(0)
        assert np.allclose(*targets.to_numpy())
        times = warm_race(new.targets_by_journal, new.targets_by_signal)
        show_time_ratio("A journal opened the day before, against signal", *times)

        old = Account(Path(folder, "old"), BARS, EVENINGS)
        times = warm_race(old.targets_by_journal, old.targets_by_signal)
        show_time_ratio("A journal kept for eight years, against signal", *times)

        long = Account(Path(folder, "long"), 10 * BARS, EVENINGS)
        times = warm_race(long.targets_by_journal, old.targets_by_journal)
        show_time_ratio("Ten times the history", *times)


if __name__ == "__main__":
    main()
