"""A slice of the reliability benchmark."""

import pytest
import random_problems

# Bratu's equation past its fold, conditions that clash, an ODE that may rest, a faint square root, and a value that
# looks infinite.
FOUND = [
    ("ill-posed", 48),
    ("ill-posed", 140),
    ("ill-posed", 10036),
    ("ill-posed", 1532),
    ("square-root factors", 113),
    ("markets with limits", 94),
]


@pytest.mark.parametrize(("kind", "seed"), [(k, seed) for k in random_problems.KINDS for seed in range(4)] + FOUND)
def test_converged_means_within_the_tolerance(kind, seed):
    outcome = random_problems.attempt(kind, seed)
    assert not outcome.is_false
    assert (outcome.status == "converged") == (kind != "ill-posed")
