"""Users' own classes: loading them, and stepping them compiled or in plain Python."""
