"""Read brokers' exports of holdings and executions, in whatever layout they come."""

from kalmanbt.brokers._executions import Activity, activity_in, read_activity
from kalmanbt.brokers._holdings import Held, SymbolMap, positions_of
from kalmanbt.brokers._positions import Positions, positions_in
from kalmanbt.brokers._statement import read_statement
from kalmanbt.brokers._tickers import Tickers, symbol_map
