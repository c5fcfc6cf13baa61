"""`reproduce`: the published experiments."""

from collections.abc import Mapping
from typing import Any

from kalmanbt._errors import NetworkError, UnknownSymbol
from kalmanbt._options import (
    DATA,
    EVIDENCE,
    EXECUTION,
    PAIRS,
    REPRODUCE,
    TREND,
    is_offline,
    reject_unknown,
    settle,
)
from kalmanbt.feeds._load import SAMPLE, Loader, Progress
from kalmanbt.feeds._market import Market, align
from kalmanbt.reports._report import Report
from kalmanbt.reports.pages._reproduce import reproduce_report
from kalmanbt.runners import _setup
from kalmanbt.runners._backtests import BOOK_METHODS, pair_study, study, trend_recipes
from kalmanbt.runners.recipes._recipe import PairsRecipe

_DECADE = {"start": "2013-01-01", "end": "2022-12-31"}
_2020 = {"start": "2020-01-01", "end": "2020-12-31"}
# Cumulative returns in the book, for BOOK_METHODS. Those of KO/PEP are read from its chart.
_BOOK = {
    ("EWA", "EWC"): ("0.6", "2.0", "3.2"),
    ("KO", "PEP"): ("about 0.26", "about 1.55", "above 2"),
}
_ARTICLE = {
    "S&P 500, 2020": ("SP500", _2020),
    "Bonds (AGG), 2020": ("AGG", _2020),
    "Euro, 2020": ("EURUSD", _2020),
    "Commodities (DBC), 2020": ("DBC", _2020),
    "VIX, 2020": ("VIX", _2020),
    "S&P 500, 2013-2022": ("SP500", _DECADE),
}
_ON_YAHOO = {"SP500": "^GSPC", "EURUSD": "EURUSD=X", "VIX": "^VIX"}


class _Finder:
    """Tries the user's data or Yahoo, then the sample, and notes what it had to do."""

    def __init__(self, data: Any, options: Mapping[str, Any], progress: Progress | None) -> None:
        self._data, self._options, self._progress = data, dict(options), progress
        self.notes: list[str] = []
        self.missing: list[str] = []

    def _load(self, data: Any, names: tuple[str, ...], period: Mapping[str, str]) -> Market | None:
        loader = Loader(data, self._options | dict(period), self._progress)
        try:
            market = align(loader.load(names))
        except UnknownSymbol:
            return None
        except NetworkError as error:
            if not is_offline(self._options):
                self.notes.append(str(error))
            self._options |= {"offline": True, "refresh": False}  # Do not wait on it again.
            return None
        years = str(market.index[0].year), str(market.index[-1].year)
        return market if years == (period["start"][:4], period["end"][:4]) else None

    def find(self, names: tuple[str, ...], period: Mapping[str, str]) -> Market | None:
        on_yahoo = tuple(_ON_YAHOO.get(name, name) for name in names)
        for attempt in dict.fromkeys([names, on_yahoo] if self._data else [on_yahoo]):
            if market := self._load(self._data or None, attempt, period):
                return market
        if market := self._load(SAMPLE, names, period):
            years = "-".join(dict.fromkeys(date[:4] for date in period.values()))
            self.notes.append(f"{market.name} for {years} comes from the bundled sample.")
        else:
            self.missing.append("/".join(names))
        return market


def reproduce(*, data: Any = None, progress: Progress | None = None, **options: Any) -> Report:
    """Run the book's two pairs and the article's trend examples, with the published settings.

    An experiment whose prices are not in `data` (or on Yahoo) uses the sample if it can, and is
    otherwise left out with a note.
    """
    reject_unknown(options, REPRODUCE)
    finder = _Finder(data, settle(DATA, options), progress)
    usual = settle([*PAIRS, *TREND, *EXECUTION, *EVIDENCE], {})
    hedges = _setup.recipes_of(BOOK_METHODS, PairsRecipe, usual, None)
    pairs = [
        (pair_study(market, hedges, usual, progress), published)
        for names, published in _BOOK.items()
        if (market := finder.find(names, _DECADE))
    ]
    trends = {
        title: study(market, trend_recipes("adaptive", usual), usual, progress, hold=True)
        for title, (name, period) in _ARTICLE.items()
        if (market := finder.find((name,), period))
    }
    if finder.missing:
        finder.notes.append(
            f"Not run for lack of prices: {', '.join(finder.missing)}. To get them, run "
            "`kalmanbt reproduce` online (Yahoo), or add --data FILE with adjusted closes under "
            "those names: 2013-2022 for a pair, 2020 for the rest."
        )
    return reproduce_report(pairs, trends, usual, finder.notes)
