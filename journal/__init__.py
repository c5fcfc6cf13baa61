"""The journal: its file, prices, account and safeguards. Its commands are in `runners.journal`."""

from kalmanbt.journal._open_and_update import open, update
from kalmanbt.journal._record_and_read import read, record
from kalmanbt.journal._report import report
