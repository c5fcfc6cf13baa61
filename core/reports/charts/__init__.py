"""Matplotlib figures."""

from kalmanbt.reports.charts._canvas import (
    BAND,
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
from kalmanbt.reports.charts._evidence import evidence_charts
from kalmanbt.reports.charts._filters import innovation_chart, signal_charts, steady_gain_chart
from kalmanbt.reports.charts._heatmap import surface_chart
from kalmanbt.reports.charts._holdings import holdings_chart
from kalmanbt.reports.charts._panels import (
    drawdown_chart,
    exposure_chart,
    returns_chart,
    rolling_chart,
)
from kalmanbt.reports.charts._tracking import stretches_chart, tracking_chart
