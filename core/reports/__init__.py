"""Terminal tables, charts, HTML and result folders."""
