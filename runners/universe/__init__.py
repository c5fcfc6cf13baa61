"""Many symbols: testing all their pairs, and trading the best."""
