"""Test integrals from the literature."""

from mlquad.problems.nested import (
    NestedProblem,
    gamma,
    information_gain,
    log_expectation,
    loss_probability,
    partial_information,
    smooth_square,
)

__all__ = [
    "NestedProblem",
    "gamma",
    "information_gain",
    "log_expectation",
    "loss_probability",
    "partial_information",
    "smooth_square",
]
