"""PDEs and systems of PDEs: their operators, conditions, walls and data."""
