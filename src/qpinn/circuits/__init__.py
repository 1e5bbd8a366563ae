"""Quantum circuits: chains of rotations and the phases that make them compute a polynomial."""
