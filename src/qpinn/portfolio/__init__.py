"""Markets, preferences, limits and the HJB equation."""
