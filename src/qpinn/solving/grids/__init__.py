"""Grids in many states, and time-stepped solutions on them, shared by the marching and upwind methods.

A "march" is one solve by time-stepping on one grid. F and s are the unknown and the time of an `Evolution`.
"""
