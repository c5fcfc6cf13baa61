"""Price files and pandas objects, in whatever layout they come."""

from kalmanbt.feeds.files._daily import read_daily
from kalmanbt.feeds.files._frames import read_pandas
from kalmanbt.feeds.files._lists import read_groups, read_holdings, read_members
from kalmanbt.feeds.files._rates import read_rates
from kalmanbt.feeds.files._read import read_file, symbol_of
