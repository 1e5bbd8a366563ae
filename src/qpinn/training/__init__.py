"""The first-order trainer."""
