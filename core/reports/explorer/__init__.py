"""What the page's script is given to draw. The script itself is in `render/`."""

from kalmanbt.reports.explorer._cells import surface_cells
from kalmanbt.reports.explorer._packing import Buffer
from kalmanbt.reports.explorer._payload import explorer_payload
