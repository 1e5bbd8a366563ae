"""Lifetime plans for households: posing the problem, pricing decisions, and comparing the plan with rules of thumb."""
