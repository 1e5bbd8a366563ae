"""From users' files to dated series."""
