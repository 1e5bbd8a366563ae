"""What a problem gives the solver."""
