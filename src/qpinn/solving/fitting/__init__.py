"""Fit a model by least squares, either to the equations' residual or to a known solution."""
