"""`portfolio`: many pairs, baskets or trends in one account."""

from typing import Unpack

from kalmanbt.feeds import Data, Progress, quiet
from kalmanbt.reports import Holdings, Report, portfolio_report
from kalmanbt.runners._config import repeatable
from kalmanbt.runners._inputs import Folder, Methods, Params, Symbol, settings_of
from kalmanbt.runners._keywords import PortfolioOptions
from kalmanbt.runners.portfolios import Trades, plan_of, portfolio_study


@repeatable
def portfolio(
    *symbols: Symbol,
    data: Data = None,
    trade: Trades = None,
    formation: int | str | None = None,
    methods: Methods | None = None,
    params: Params = None,
    out: Folder = None,
    progress: Progress | None = None,
    **options: Unpack[PortfolioOptions],
) -> Report:
    """Compare methods on one account of many sleeves, whose orders are netted.

    `trade` names the sleeves, as in ["KO,PEP", "GLD"]. Without it, the `top` pairs are chosen every
    `step` bars, on the `formation` (504) bars before, from the symbols, from all of `data`, or from
    the sample. `methods` may name hedge methods and trend filters.
    """
    settings = settings_of("portfolio", options)
    plan = plan_of(symbols, data, trade, formation, methods, params, settings, out, progress)
    lineup = plan.lineup
    comparison, edge = portfolio_study(
        plan.approaches, lineup, plan.benchmark, settings, progress or quiet
    )
    names = list(dict.fromkeys("/".join(symbols) for symbols, _ in lineup.given))
    holdings = Holdings(
        lineup.description, names, lineup.selections, lineup.warnings, lineup.unpriced_members
    )
    return portfolio_report(comparison, edge, holdings, settings)
