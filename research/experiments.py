"""The published experiments, and where to find their prices."""

from dataclasses import dataclass, replace

from kalmanbt import AmbiguousSymbol, NetworkError, UnknownSymbol
from kalmanbt.feeds import Data, Loader, Market, Progress, align, sources_of
from kalmanbt.settings import SAMPLE, DataSettings

_ON_YAHOO = {"SP500": "^GSPC", "EURUSD": "EURUSD=X", "VIX": "^VIX"}


@dataclass(frozen=True)
class Experiment:
    symbols: tuple[str, ...]
    start: str = "2013-01-01"
    end: str = "2022-12-31"

    @property
    def years(self) -> str:
        return "-".join(dict.fromkeys([self.start[:4], self.end[:4]]))


def _in_2020(symbol: str) -> Experiment:
    return Experiment((symbol,), "2020-01-01", "2020-12-31")


# Cumulative returns in the book, for its three methods. Those of KO/PEP are read from its chart.
BOOK = {
    Experiment(("EWA", "EWC")): ("0.6", "2.0", "3.2"),
    Experiment(("KO", "PEP")): ("about 0.26", "about 1.55", "above 2"),
}
ARTICLE = {
    "S&P 500, 2020": _in_2020("SP500"),
    "Bonds (AGG), 2020": _in_2020("AGG"),
    "Euro, 2020": _in_2020("EURUSD"),
    "Commodities (DBC), 2020": _in_2020("DBC"),
    "VIX, 2020": _in_2020("VIX"),
    "S&P 500, 2013-2022": Experiment(("SP500",)),
}
CHAN = Experiment(("EWC", "EWA"), "2006-04-26", "2012-04-09")


class Finder:
    """Tries the user's data or Yahoo, then the sample, and notes what it had to do."""

    def __init__(self, data: Data, settings: DataSettings, progress: Progress | None) -> None:
        self._data, self._settings = sources_of(data), settings
        self._loader = Loader(data, settings, progress)
        self._notes: list[str] = []
        self._missing: list[str] = []

    @property
    def notes(self) -> list[str]:
        missing = (
            f"Not run for lack of prices: {', '.join(self._missing)}. To get them, run "
            "`kalmanbt reproduce` online (Yahoo), or add --data FILE with adjusted closes under "
            "those names."
        )
        return [*self._notes, missing] if self._missing else self._notes

    def _load(self, data: Data, wanted: Experiment) -> Market | None:
        period = replace(self._settings, start=wanted.start, end=wanted.end)
        try:
            market = align(self._loader.aimed_at(data, period).load(wanted.symbols))
        except UnknownSymbol:
            return None
        except NetworkError as error:
            if not self._settings.is_offline:
                self._notes.append(str(error))
            # Do not wait for it again.
            self._settings = replace(self._settings, offline=True, refresh=False)
            return None
        years = str(market.index[0].year), str(market.index[-1].year)
        return market if years == (wanted.start[:4], wanted.end[:4]) else None

    def _load_from_one(self, wanted: Experiment) -> Market | None:
        """Where sources disagree: of those that cover the period, the one that holds least else."""
        covering = {}
        for source in self._data:
            if market := self._load(source, wanted):
                whole = self._loader.aimed_at(source, self._settings).load(wanted.symbols)
                covering[len(whole[0].bars)] = market
        if len(covering) > 1:
            market = covering[min(covering)]
            self._notes.append(
                f"Several sources have {market.name} for {wanted.years}; {market.sources[0]} is "
                "used, since its dates fit best."
            )
        return covering[min(covering)] if covering else None

    def find(self, wanted: Experiment) -> Market | None:
        on_yahoo = replace(wanted, symbols=tuple(_ON_YAHOO.get(s, s) for s in wanted.symbols))
        for attempt in dict.fromkeys([wanted, on_yahoo] if self._data else [on_yahoo]):
            try:
                market = self._load(self._data, attempt)
            except AmbiguousSymbol:
                market = self._load_from_one(attempt)
            if market:
                return market
        if market := self._load(SAMPLE, wanted):
            self._notes.append(f"{market.name} for {wanted.years} comes from the bundled sample.")
        else:
            self._missing.append(f"{'/'.join(wanted.symbols)} ({wanted.years})")
        return market
