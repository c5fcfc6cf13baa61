"""The engine of every reported backtest: Backtrader, with our feed, broker and ledger."""
