"""Read brokers' exports of holdings and executions, in whatever layout they come."""

from kalmanbt.brokers._executions import Activity, extract_activity, read_activity
from kalmanbt.brokers._holdings import HoldingsSource, SymbolMap, read_holdings
from kalmanbt.brokers._positions import Positions, extract_positions
from kalmanbt.brokers._statement import read_statement
from kalmanbt.brokers._tickers import SymbolMatcher, parse_symbol_map
