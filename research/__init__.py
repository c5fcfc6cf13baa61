"""What the commands share: their inputs, backtests, verdicts, searches and selection."""
