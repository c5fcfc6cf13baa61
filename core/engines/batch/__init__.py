"""The compiled engine: many runs side by side, keeping metrics and no histories."""
