"""Many sleeves in one account: which symbols they trade, and with which methods."""

from kalmanbt.runners.portfolios._arguments import portfolio_legs, portfolio_of
from kalmanbt.runners.portfolios._combinations import narrowed
