"""The local web app of `qpinn serve`: forms that call the Python interface, and a folder that stores the work."""
