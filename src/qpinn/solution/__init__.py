"""A solved problem: its models, the queries that it answers, and its file."""
