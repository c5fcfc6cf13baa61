"""From a report's content to terminal text, HTML and a result folder."""
