"""Two engines that agree: Backtrader, and a compiled batch engine for many runs at once."""
