"""Scalar PDEs: operators, conditions and data."""
