"""What each command's report says."""
