"""Matplotlib figures."""

from kalmanbt.reports.charts._evidence import friction_chart, luck_chart, rolling_chart, split_chart
from kalmanbt.reports.charts._heatmap import surface_chart
from kalmanbt.reports.charts._holdings import exposure_chart, holdings_chart
from kalmanbt.reports.charts._over_time import (
    drawdown_chart,
    filter_chart,
    finish,
    hedge_chart,
    innovation_chart,
    price_chart,
    returns_chart,
    spread_chart,
    steady_gain_chart,
    zscore_chart,
)
from kalmanbt.reports.charts._style import (
    INK,
    LONG,
    canvas,
    date_axis,
    encode_png,
    label,
    legend,
    line,
    plain,
    rasterise,
    times,
    zero_line,
)
