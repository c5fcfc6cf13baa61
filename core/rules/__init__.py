"""Numbers in, signal out. Internal: the strategies and the batch engine call these steps."""
