"""A slice of the reliability benchmark."""

import pytest
import random_problems

# These once went wrong: a vast Newton step at Bratu's fold, a faint square root, and a value wrongly called infinite.
FOUND = [("ill-posed", 48), ("ill-posed", 140), ("square-root factors", 113), ("markets with limits", 94)]


@pytest.mark.parametrize(("kind", "seed"), [(k, seed) for k in random_problems.KINDS for seed in range(4)] + FOUND)
def test_converged_means_within_the_tolerance(kind, seed):
    outcome = random_problems.attempt(kind, seed)
    assert not outcome.is_false
    assert (outcome.status == "converged") == (kind != "ill-posed")
