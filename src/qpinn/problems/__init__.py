"""The interfaces through which a problem describes itself to the solver, and code that all problems share."""
