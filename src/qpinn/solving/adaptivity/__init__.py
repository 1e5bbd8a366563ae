"""The adaptive loop that every method shares, with its limits on time and work."""
