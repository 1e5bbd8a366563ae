"""From a problem to a model that solves it."""
