"""Test integrals from the literature."""

from mlquad.problems.dynamic import Integral, expected_maximum, growth_euler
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
    "Integral",
    "NestedProblem",
    "expected_maximum",
    "gamma",
    "growth_euler",
    "information_gain",
    "log_expectation",
    "loss_probability",
    "partial_information",
    "smooth_square",
]
