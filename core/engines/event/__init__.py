"""The engine of every reported backtest: Backtrader, with our feed, broker and ledger."""

from kalmanbt.engines.event._broker import AccountBroker
from kalmanbt.engines.event._feed import ArrayFeed
from kalmanbt.engines.event._session import Session, Setup, open_session
