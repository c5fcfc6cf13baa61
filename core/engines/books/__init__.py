"""The books that either engine leaves, and the trades, measures and warnings read from them."""

from kalmanbt.engines.books._books import DUST, Books, Entries, Entry, Placed, holdings, spelled
from kalmanbt.engines.books._build_result import result_of
from kalmanbt.engines.books._recording import Recording, SleeveOrders
