"""Many sleeves in one account: choosing them, running them and judging the result."""
