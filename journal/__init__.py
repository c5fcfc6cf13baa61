"""The journal: its file, prices, account and safeguards. Its commands are in `runners.journal`."""

from kalmanbt.journal._entering import read, record
from kalmanbt.journal._evenings import open, update
from kalmanbt.journal._review import report
