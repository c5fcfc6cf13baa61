"""A report's charts, which Matplotlib draws only when they are asked for."""

from kalmanbt.reports.charts._canvas import (
    BAND_SDS,
    GREY,
    INK,
    LONG,
    Canvas,
    Chart,
    encode_png,
    escape_label,
    naive_times,
    rasterise,
)
from kalmanbt.reports.charts._evidence import evidence_charts
from kalmanbt.reports.charts._filters import draw_innovations, draw_steady_gain, signal_charts
from kalmanbt.reports.charts._heatmap import draw_surface
from kalmanbt.reports.charts._holdings import draw_holdings
from kalmanbt.reports.charts._panels import (
    drawdown_chart,
    exposure_chart,
    returns_chart,
    rolling_sharpe_chart,
)
from kalmanbt.reports.charts._tracking import stretches_chart, tracking_chart
