"""Reads tables in any common file format, encoding, separator, decimal mark and date spelling."""
