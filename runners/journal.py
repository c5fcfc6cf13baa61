"""Paper-trade or follow a strategy each evening, in one file that remembers what it saw and did.

Example:
    from kalmanbt.runners import journal

    journal.open("ko.journal", "KO", "PEP", data="sample", cash=50_000, end="2022-10-21")
    evening = journal.update("ko.journal", end="2022-10-24")
    orders = evening.to_dict()["orders"]
"""

from kalmanbt.journal import open, read, record, report, update

__all__ = ["open", "read", "record", "report", "update"]
