"""The paper's experiments, a fair comparison beside them, and sweeps over a user's own problem."""
