"""The event-driven engine: Backtrader, with our feed and our broker."""

from kalmanbt.engines.event._broker import AccountBroker
from kalmanbt.engines.event._feed import ArrayFeed
from kalmanbt.engines.event._session import Session, Setup, open_session
