"""Paper-trade or follow a strategy each evening, in one file that remembers what it saw and did.

Example:
    from kalmanbt.runners import journal

    journal.open("ko.journal", "KO", "PEP", data="sample", cash=50_000, end="2022-10-21")
    evening = journal.update("ko.journal", end="2022-10-24")
    orders = evening.to_dict()["orders"]
"""

from kalmanbt.runners.journal._entering import read, record
from kalmanbt.runners.journal._evenings import open, update
from kalmanbt.runners.journal._review import report

__all__ = ["open", "read", "record", "report", "update"]
