"""The work that the commands share, from their arguments to their verdict.

    inputs/         turns a command's arguments, or a saved settings.toml, into settings and prices
    backtests/      turns the methods that a user names into backtests, and runs them
    search/         runs grids of settings, for `sweep` and `walkforward`
    verdict/        runs backtests side by side, and judges whether the best of them beat luck
    selection/      chooses what to trade from many symbols, for `scan` and `portfolio`
    lookahead/      finds strategies that read the future, for `check`
    following.py    builds the one backtest that `signal` and the journal follow
    experiments.py  lists the published experiments, for `reproduce`

To follow `compare`, start at verdict/_side_by_side.py.
"""
