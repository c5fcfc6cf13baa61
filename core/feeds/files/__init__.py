"""Read price files and pandas objects, in whatever layout they come.

A file goes through these steps:

    _read, _decode, _sheets   unpack it into text or cells (_frames does so for pandas)
    _table                    find the table among its titles and notes
    _headers, _columns        work out what each column holds
    _dates, _price_values     parse the dates and the numbers
    _bars                     sort and check each symbol's bars

`_assemble` drives the last three. Files of interest rates, groups and index members are read with
the same parts.
"""

from kalmanbt.feeds.files._daily_files import read_daily_files
from kalmanbt.feeds.files._date_order import infer_date_format
from kalmanbt.feeds.files._dates import looks_like_date, looks_like_time, parse_dates
from kalmanbt.feeds.files._frames import read_pandas
from kalmanbt.feeds.files._numbers import (
    decimal_mark,
    looks_like_number,
    parse_numbers,
    proven_decimal_marks,
)
from kalmanbt.feeds.files._rates import read_rates
from kalmanbt.feeds.files._read import Grid, path_in_errors, read_file, read_grids, symbol_from_path
from kalmanbt.feeds.files._symbol_lists import read_groups, read_members
from kalmanbt.feeds.files._table import NoTableError
from kalmanbt.feeds.files._vocabulary import classify_header, normalise_text
