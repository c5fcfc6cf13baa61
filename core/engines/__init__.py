"""Two engines that agree: Backtrader, and a compiled batch engine for many runs at once."""

from kalmanbt.engines._financing import riskless_returns, sizing_of, starting_bar
from kalmanbt.engines._result import Recording, Result, SleeveOrders
from kalmanbt.engines._scorer import MOST_MISSING, Scorer, Seat, failure_note, own_equity
from kalmanbt.engines._sleeve import LEVELS, Sleeve
from kalmanbt.engines.books import Books, Entry, Placed, follow, result_of, spelled
from kalmanbt.engines.compiled import (
    FEES,
    LANES,
    NO_MARKS,
    Batch,
    Metrics,
    Netted,
    Runs,
    Tracks,
    Variation,
    most_filters,
    prepare,
    run_batch,
    run_portfolio,
    tracks_of,
)
from kalmanbt.engines.event import AccountBroker, Session, Setup, open_session
