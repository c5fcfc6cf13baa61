"""`reproduce`: the published experiments."""

from dataclasses import replace
from typing import Unpack

from kalmanbt.analytics import TYPICAL_COST_BPS
from kalmanbt.feeds import Data, Market, Progress
from kalmanbt.reports import Comparison, Report
from kalmanbt.reports.pages import CHANS_TITLE, Chan, reproduce_report
from kalmanbt.research.backtests import backtests_of, trend_backtests
from kalmanbt.research.experiments import ARTICLE, BOOK, CHAN, Finder
from kalmanbt.research.inputs import ReproduceOptions, repeatable
from kalmanbt.research.verdict import compared
from kalmanbt.settings import BANK_START, BOOK_METHODS, SELF_TUNING, Settings


def _chan(market: Market, usual: Settings, progress: Progress | None) -> Chan:
    settings = replace(usual, hedge=replace(usual.hedge, train=0))
    [backtest] = backtests_of("kalman-chan", settings, None, hedged=True)
    costly, late = backtest.on(cost_bps=TYPICAL_COST_BPS), backtest.on(fill="next-close")
    others = (other.run(market) for other in (costly, late, costly.on(fill="next-close")))
    return Chan(compared(market, [backtest], settings, progress, training_bars=0), *others)


def _self_tuning(
    market: Market, title: str, usual: Settings, progress: Progress | None
) -> Comparison:
    """Judged alone, so that the published methods keep their own verdict."""
    hedged, soonest = len(market.symbols) > 1, replace(usual.hedge, train=BANK_START)
    settings = replace(usual, hedge=soonest) if title == CHANS_TITLE else usual
    backtests = backtests_of(SELF_TUNING[not hedged], settings, None, hedged=hedged)
    return compared(market, backtests, settings, progress)


@repeatable
def reproduce(
    *, data: Data = None, progress: Progress | None = None, **options: Unpack[ReproduceOptions]
) -> Report:
    """Run the book's two pairs, Chan's pair and the article's trends, with the published settings.

    Each is also run with our self-tuning filter, `kalman-auto` or `auto`. An experiment whose
    prices are not in `data` (or on Yahoo) uses the sample if it can, and is
    otherwise left out with a note.

    Example:
        print(reproduce(offline=True))
    """
    settings = Settings.of("reproduce", options)
    finder = Finder(data, settings.data, progress)
    hedges = backtests_of(BOOK_METHODS, settings, None, hedged=True)
    train = settings.hedge.train
    pairs = [
        (compared(market, hedges, settings, progress, train), published)
        for experiment, published in BOOK.items()
        if (market := finder.find(experiment))
    ]
    chan = _chan(market, settings, progress) if (market := finder.find(CHAN)) else None
    trends = {
        title: compared(market, trend_backtests("adaptive", settings), settings, progress)
        for title, experiment in ARTICLE.items()
        if (market := finder.find(experiment))
    }
    markets = {comparison.market.name: comparison.market for comparison, _ in pairs}
    markets |= {CHANS_TITLE: chan.published.market} if chan else {}
    markets |= {title: comparison.market for title, comparison in trends.items()}
    tuned = {
        title: _self_tuning(market, title, settings, progress) for title, market in markets.items()
    }
    record = settings.values(["compare", "trend"])
    return reproduce_report(pairs, chan, trends, tuned, record, finder.notes)
