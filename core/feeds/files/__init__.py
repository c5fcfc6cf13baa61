"""Price files, brokers' exports and pandas objects, in whatever layout they come."""

from kalmanbt.feeds.files._daily import read_daily
from kalmanbt.feeds.files._executions import Activity, activity_in, read_activity
from kalmanbt.feeds.files._frames import read_pandas
from kalmanbt.feeds.files._lists import read_groups, read_members
from kalmanbt.feeds.files._positions import Positions, positions_in, read_positions
from kalmanbt.feeds.files._rates import read_rates
from kalmanbt.feeds.files._read import naming, read_file, symbol_of
from kalmanbt.feeds.files._statement import File, read_statement
from kalmanbt.feeds.files._tickers import Tickers, symbol_map
