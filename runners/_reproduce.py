"""`reproduce`: run the published experiments again, with their own settings."""

from dataclasses import replace
from typing import Unpack

from kalmanbt.analytics import TYPICAL_COST_BPS
from kalmanbt.feeds import Data, Market, Progress
from kalmanbt.reports import Comparison, Report
from kalmanbt.reports.pages import CHAN_TITLE, ChanExperiment, reproduce_report
from kalmanbt.research.backtests import build_backtests, trend_backtests
from kalmanbt.research.experiments import ARTICLE, BOOK, CHAN, PriceFinder
from kalmanbt.research.inputs import ReproduceOptions, repeatable
from kalmanbt.research.verdict import compare_and_judge
from kalmanbt.settings import BANK_START, BOOK_METHODS, SELF_TUNING, Settings


def _run_chan(market: Market, settings: Settings, progress: Progress | None) -> ChanExperiment:
    """Run Chan's strategy as published, then with costs, with fills a bar late, and with both."""
    settings = replace(settings, hedge=replace(settings.hedge, train=0))
    [backtest] = build_backtests("kalman-chan", settings, None, hedged=True)
    costly = backtest.with_terms(cost_bps=TYPICAL_COST_BPS)
    late = backtest.with_terms(fill="next-close")
    costly_and_late = costly.with_terms(fill="next-close")

    published = compare_and_judge(market, [backtest], settings, progress, training_bars=0)
    return ChanExperiment(
        published, costly.run(market), late.run(market), costly_and_late.run(market)
    )


def _run_self_tuning(
    market: Market, title: str, settings: Settings, progress: Progress | None
) -> Comparison:
    """Run our self-tuning filter on an experiment's prices.

    It is judged alone, so that the published methods keep their own verdict.
    """
    if title == CHAN_TITLE:  # Chan has no training period, so ours starts as soon as it can.
        settings = replace(settings, hedge=replace(settings.hedge, train=BANK_START))
    hedged = len(market.symbols) > 1
    hedge_method, trend_method = SELF_TUNING
    method = hedge_method if hedged else trend_method
    backtests = build_backtests(method, settings, None, hedged=hedged)
    return compare_and_judge(market, backtests, settings, progress)


@repeatable
def reproduce(
    *, data: Data = None, progress: Progress | None = None, **options: Unpack[ReproduceOptions]
) -> Report:
    """Run the book's two pairs, Chan's pair and the article's trends, with the published settings.

    Each is also run with our self-tuning filter, `kalman-auto` or `auto`. An experiment whose
    prices are not in `data` (or on Yahoo) uses the sample if it can, and is otherwise left out with
    a note.

    Example:
        print(reproduce(offline=True))
    """
    settings = Settings.of("reproduce", options)
    finder = PriceFinder(data, settings.data, progress)

    # The book's pairs, each with its published returns.
    hedges = build_backtests(BOOK_METHODS, settings, None, hedged=True)
    pairs = []
    for experiment, published in BOOK.items():
        if market := finder.find(experiment):
            comparison = compare_and_judge(market, hedges, settings, progress, settings.hedge.train)
            pairs.append((comparison, published))

    chan = None
    if market := finder.find(CHAN):
        chan = _run_chan(market, settings, progress)

    trends = {}
    for title, experiment in ARTICLE.items():
        if market := finder.find(experiment):
            backtests = trend_backtests("adaptive", settings)
            trends[title] = compare_and_judge(market, backtests, settings, progress)

    # The self-tuning filter runs on every market that was found.
    markets = {comparison.market.name: comparison.market for comparison, _ in pairs}
    if chan:
        markets[CHAN_TITLE] = chan.published.market
    markets |= {title: comparison.market for title, comparison in trends.items()}
    self_tuned = {
        title: _run_self_tuning(market, title, settings, progress)
        for title, market in markets.items()
    }

    used_settings = settings.values(["compare", "trend"])
    return reproduce_report(pairs, chan, trends, self_tuned, used_settings, finder.notes)
