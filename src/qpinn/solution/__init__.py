"""A solved problem: its queries and its file."""
