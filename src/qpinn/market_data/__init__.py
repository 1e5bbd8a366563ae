"""Reads users' market files into dated series, and aligns them into a history of returns."""
