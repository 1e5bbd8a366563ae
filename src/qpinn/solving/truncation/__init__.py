"""Choose where to truncate an unbounded domain, and which coordinates to use on it."""
