"""Solve a problem, and turn its solution into the model that was asked for. `solver` gives the steps."""
