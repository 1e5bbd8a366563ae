"""Chebyshev bases and tensor-decomposed polynomials."""
