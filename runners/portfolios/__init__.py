"""Many sleeves in one account: choosing them, running them and judging the result."""

from kalmanbt.runners.portfolios._accounts import narrowed
from kalmanbt.runners.portfolios._judging import portfolio_study
from kalmanbt.runners.portfolios._plan import Trades, plan_of
