"""Cut a solution into pieces, each a box with one polynomial, and turn each piece into a model."""
