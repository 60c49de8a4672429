"""Runs a nested integral over growing index sets."""

import numpy as np

import mlquad as mq
from experiments.common import RULES

# Optimal weights cost n^3, so their outer level stops here.
_LAST_OPTIMAL_LEVEL = 11


def sweep(problem, outer, inner, index_set, seeds, budget, sigma=None, holder=1.0):
    """Evaluations (sizes,) and signed errors (seeds, sizes) of every distinct index set within the budget."""
    first = RULES[outer](problem.outer, 0), RULES[inner](problem.inner, 0)
    sigma = sigma or (first[0].rate / first[1].rate / holder) ** 0.5
    options = {"index_set": index_set, "log": problem.log, "max_evaluations": budget, "progress": False}
    sizes, smallest = {}, sigma + 1 / sigma if index_set == "sparse" else max(sigma, 1 / sigma)
    for J in np.arange(smallest, 60, 1.0 if index_set == "sparse" else 0.5):
        if (
            outer == "Optimal weights"
            and (J - (index_set == "sparse") / sigma) / sigma >= _LAST_OPTIMAL_LEVEL + 1
        ):
            break
        try:
            sizes.setdefault(
                mq.nested_integrate(problem.F, problem.phi, *first, J, sigma, **options).evaluations, J
            )
        except ValueError as error:
            if "limit" in str(error) or "last level" in str(error):
                break
            raise
    errors = []
    for seed in range(seeds if first[0].random or first[1].random else 1):
        rules = RULES[outer](problem.outer, seed), RULES[inner](problem.inner, seed)
        errors.append(
            [
                mq.nested_integrate(problem.F, problem.phi, *rules, J, sigma, **options).value
                for J in sizes.values()
            ]
        )
    return np.array(list(sizes)), np.array(errors) - problem.value


def predicted_exponent(outer_rate, inner_rate, sigma, index_set):
    """Gilch's Corollary 6.6. The inner rate includes the Hoelder exponent."""
    per_J = min(outer_rate / sigma, inner_rate * sigma)
    return -per_J / (max(sigma, 1 / sigma) if index_set == "sparse" else sigma + 1 / sigma)
