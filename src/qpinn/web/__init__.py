"""The local app of `qpinn serve`: forms over the Python interface, with its work kept in a folder."""
