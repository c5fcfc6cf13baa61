"""Sleeves, results, and two engines that agree: Backtrader, and a compiled one for many runs."""

from kalmanbt.engines._result import Result
from kalmanbt.engines._runs import NO_MARKS, Metrics, Runs
from kalmanbt.engines._scorer import NO_WHOLE_SHARE, Scorer, failure_note, gap_note, sleeve_lines
from kalmanbt.engines._sleeve import RULE_LEVELS, Sleeve, Term, method_scopes
