"""Reads values as people type them, in flags, problem files and Python, and checks that they are plausible."""
