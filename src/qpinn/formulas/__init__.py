"""Users' formulas: parsing, evaluating and differentiating them."""
