"""From a problem to a checked solution. Nothing here knows of finance."""
