"""Price files and pandas objects, in whatever layout they come."""
