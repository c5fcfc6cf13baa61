"""`reproduce`: the published experiments."""

from dataclasses import replace
from typing import Unpack

from kalmanbt.analytics import TYPICAL_COST_BPS
from kalmanbt.feeds import Data, Market, Progress
from kalmanbt.reports import Chan, Outcome, Report, reproduce_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._experiments import ARTICLE, BOOK, CHAN, Finder
from kalmanbt.runners._keywords import ReproduceOptions
from kalmanbt.runners.backtests import recipes_of
from kalmanbt.runners.evidence import BOOK_METHODS, hedged_study, studies_of, trend_recipes
from kalmanbt.settings import Settings


def _chan(market: Market, usual: Settings, progress: Progress | None) -> Chan:
    settings = replace(usual, hedge=replace(usual.hedge, train=0))
    [recipe] = recipes_of("kalman-chan", settings, None, hedged=True)
    costly, late = recipe.on(cost_bps=TYPICAL_COST_BPS), recipe.on(fill="next-close")
    others = (other.backtest(market) for other in (costly, late, costly.on(fill="next-close")))
    return Chan(Outcome(*hedged_study(market, [recipe], settings, progress)), *others)


def _trend(market: Market, settings: Settings, progress: Progress | None) -> Outcome:
    [comparison], edge = studies_of(
        [market], trend_recipes("adaptive", settings), settings, progress
    )
    return Outcome(comparison, edge)


@repeatable
def reproduce(
    *, data: Data = None, progress: Progress | None = None, **options: Unpack[ReproduceOptions]
) -> Report:
    """Run the book's two pairs, Chan's pair and the article's trends, with the published settings.

    An experiment whose prices are not in `data` (or on Yahoo) uses the sample if it can, and is
    otherwise left out with a note.
    """
    settings = Settings.of("reproduce", options)
    finder = Finder(data, settings.data, progress)
    hedges = recipes_of(BOOK_METHODS, settings, None, hedged=True)
    pairs = [
        (Outcome(*hedged_study(market, hedges, settings, progress)), published)
        for experiment, published in BOOK.items()
        if (market := finder.find(experiment))
    ]
    chan = _chan(market, settings, progress) if (market := finder.find(CHAN)) else None
    trends = {
        title: _trend(market, settings, progress)
        for title, experiment in ARTICLE.items()
        if (market := finder.find(experiment))
    }
    return reproduce_report(
        pairs, chan, trends, settings.values(["compare", "trend"]), finder.notes
    )
