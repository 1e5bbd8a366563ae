"""Least squares over a whole box: for steady problems, and for training a model."""
