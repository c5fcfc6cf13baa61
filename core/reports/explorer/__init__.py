"""The data that the page's script draws. The script itself is in `render/`."""

from kalmanbt.reports.explorer._cells import surface_cells
from kalmanbt.reports.explorer._packing import ArrayBuffer
from kalmanbt.reports.explorer._payload import explorer_payload
