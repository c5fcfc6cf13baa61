"""`python -m kalmanbt`, for when the script is not on the PATH."""

from importlib.metadata import entry_points

[script] = entry_points(group="console_scripts", name="kalmanbt")
script.load()()
