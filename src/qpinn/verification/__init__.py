"""Checks of a solved policy by simulation."""
