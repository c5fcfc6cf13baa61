"""Build the API reference from the docstrings, with pdoc, into the folder that is named."""

import sys
from pathlib import Path

import pdoc

PACKAGES = (
    "runners",
    "runners.journal",
    "indicators",
    "strategies",
    "filters",
    "rules",
    "analytics",
)

if __name__ == "__main__":
    pdoc.render.configure(docformat="google", show_source=False)
    modules = ["kalmanbt", *(f"kalmanbt.{name}" for name in PACKAGES)]
    pdoc.pdoc(*modules, output_directory=Path(sys.argv[1]))
    print(Path(sys.argv[1], "index.html"))
