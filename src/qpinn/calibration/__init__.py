"""Estimates a market's parameters from a history of returns."""
