"""Showing a report's content as terminal text, as an HTML page, or as a result folder."""

from kalmanbt.reports.render._folder import (
    open_results,
    read_record,
    require_usable_folder,
    save_report,
)
from kalmanbt.reports.render._html import page, render_charts
from kalmanbt.reports.render._plain_text import terminal_text
