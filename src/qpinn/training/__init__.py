"""Training of models from a random start, with first-order optimisers."""
