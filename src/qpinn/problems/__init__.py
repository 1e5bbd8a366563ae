"""What the solver is given: formulas, ranges and residuals. Nothing here knows of finance or circuits."""
