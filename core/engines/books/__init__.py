"""The books that either engine leaves, and the trades, measures and warnings read from them."""

from kalmanbt.engines.books._books import (
    DUST,
    Books,
    Entries,
    Entry,
    PlacedOrder,
    describe_order,
    holdings,
)
from kalmanbt.engines.books._build_result import build_result
from kalmanbt.engines.books._recording import Recording, SleeveOrders
