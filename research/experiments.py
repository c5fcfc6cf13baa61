"""The published experiments that `reproduce` repeats, and where to find their prices."""

from dataclasses import dataclass, replace

from kalmanbt import AmbiguousSymbol, NetworkError, UnknownSymbol
from kalmanbt.feeds import Data, Loader, Market, Progress, align, list_sources
from kalmanbt.settings import SAMPLE, DataSettings

_YAHOO_TICKERS = {"SP500": "^GSPC", "EURUSD": "EURUSD=X", "VIX": "^VIX"}


@dataclass(frozen=True)
class Experiment:
    """The symbols of a published backtest, and its first and last dates as YYYY-MM-DD."""

    symbols: tuple[str, ...]
    start: str = "2013-01-01"
    end: str = "2022-12-31"

    @property
    def years(self) -> str:
        """The experiment's period as a label, such as "2013-2022" or "2020"."""
        first = self.start[:4]
        last = self.end[:4]
        return first if first == last else f"{first}-{last}"


def _in_2020(symbol: str) -> Experiment:
    return Experiment((symbol,), "2020-01-01", "2020-12-31")


# Cumulative returns in the book, for its three methods. Those of KO/PEP are read from its chart.
BOOK = {
    Experiment(("EWA", "EWC")): ("0.6", "2.0", "3.2"),
    Experiment(("KO", "PEP")): ("about 0.26", "about 1.55", "above 2"),
}
# The article's trend-following experiments, by their titles in the report.
ARTICLE = {
    "S&P 500, 2020": _in_2020("SP500"),
    "Bonds (AGG), 2020": _in_2020("AGG"),
    "Euro, 2020": _in_2020("EURUSD"),
    "Commodities (DBC), 2020": _in_2020("DBC"),
    "VIX, 2020": _in_2020("VIX"),
    "S&P 500, 2013-2022": Experiment(("SP500",)),
}
# The pair that Chan trades with his Kalman filter.
CHAN = Experiment(("EWC", "EWA"), "2006-04-26", "2012-04-09")


class PriceFinder:
    """Finds each experiment's prices: in the user's data or else on Yahoo, and then in the sample.

    Its `notes` say where it had to fall back, and which prices it could not find.
    """

    def __init__(self, data: Data, settings: DataSettings, progress: Progress | None) -> None:
        self._sources = list_sources(data)
        self._settings = settings
        self._loader = Loader(data, settings, progress)
        self._notes: list[str] = []
        self._missing: list[str] = []

    @property
    def notes(self) -> list[str]:
        """Notes for the report on where prices came from, and on experiments that have none."""
        if not self._missing:
            return self._notes
        missing_note = (
            f"Not run for lack of prices: {', '.join(self._missing)}. To get them, run "
            "`kalmanbt reproduce` online (Yahoo), or add --data FILE with adjusted closes under "
            "those names."
        )
        return [*self._notes, missing_note]

    def _load(self, data: Data, experiment: Experiment) -> Market | None:
        """Load an experiment's prices from `data`, or None unless they reach both its end years."""
        settings = replace(self._settings, start=experiment.start, end=experiment.end)
        try:
            market = align(self._loader.with_sources(data, settings).load(experiment.symbols))
        except UnknownSymbol:
            return None
        except NetworkError as error:
            if not self._settings.is_offline:
                self._notes.append(str(error))
            # Do not wait for the network again.
            self._settings = replace(self._settings, offline=True, refresh=False)
            return None

        years_found = (str(market.index[0].year), str(market.index[-1].year))
        years_wanted = (experiment.start[:4], experiment.end[:4])
        return market if years_found == years_wanted else None

    def _load_from_best_source(self, experiment: Experiment) -> Market | None:
        """Load prices that several sources have, from the shortest one that covers the period."""
        by_source_length = {}
        for source in self._sources:
            if market := self._load(source, experiment):
                uncut = self._loader.with_sources(source, self._settings).load(experiment.symbols)
                by_source_length[len(uncut[0].bars)] = market
        if not by_source_length:
            return None

        market = by_source_length[min(by_source_length)]
        if len(by_source_length) > 1:
            self._notes.append(
                f"Several sources have {market.name} for {experiment.years}; {market.sources[0]} "
                "is used, since its dates fit best."
            )
        return market

    def find(self, experiment: Experiment) -> Market | None:
        """Return the experiment's prices, or None if no source covers its years."""
        tickers = tuple(_YAHOO_TICKERS.get(symbol, symbol) for symbol in experiment.symbols)
        on_yahoo = replace(experiment, symbols=tickers)
        # The user's files may go by our names or by Yahoo's.
        attempts = [experiment, on_yahoo] if self._sources else [on_yahoo]
        for attempt in dict.fromkeys(attempts):
            try:
                market = self._load(self._sources, attempt)
            except AmbiguousSymbol:
                market = self._load_from_best_source(attempt)
            if market:
                return market

        years = experiment.years
        if market := self._load(SAMPLE, experiment):
            self._notes.append(f"{market.name} for {years} comes from the bundled sample.")
        else:
            self._missing.append(f"{'/'.join(experiment.symbols)} ({years})")
        return market
