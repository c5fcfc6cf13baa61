"""Matplotlib figures."""

from kalmanbt.reports.charts._canvas import (
    GREY,
    INK,
    LONG,
    Canvas,
    Chart,
    encode_png,
    plain,
    rasterise,
    times,
)
from kalmanbt.reports.charts._evidence import friction_chart, luck_chart
from kalmanbt.reports.charts._filters import (
    filter_chart,
    hedge_chart,
    innovation_chart,
    steady_gain_chart,
    zscore_chart,
)
from kalmanbt.reports.charts._heatmap import surface_chart
from kalmanbt.reports.charts._panels import (
    drawdown_chart,
    exposure_chart,
    returns_chart,
    rolling_chart,
    split_chart,
    spread_chart,
)
from kalmanbt.reports.charts._sleeves_held import holdings_chart
