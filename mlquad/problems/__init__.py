"""Test integrals from the literature."""

from mlquad.problems.applied import drug_study, medical_decision, put_loss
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
    "drug_study",
    "expected_maximum",
    "gamma",
    "growth_euler",
    "information_gain",
    "log_expectation",
    "loss_probability",
    "medical_decision",
    "partial_information",
    "put_loss",
    "smooth_square",
]
