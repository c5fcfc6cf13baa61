"""From the methods that a user names to something that either engine can run."""
