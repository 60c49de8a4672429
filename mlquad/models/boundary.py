"""The note on random effects whose estimated covariance is singular, or nearly so."""

from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.estimation.refine.estimate import Estimate


def boundary_notes(parameters: ParameterMap, covariance: RandomCovariance, found: Estimate) -> list[str]:
    entries = parameters.part(found.theta, "covariance")
    names = covariance.near_boundary(entries, parameters.part(found.theta_errors, "covariance"))
    if not names:
        return []
    return [
        f"On or near the boundary (a standard deviation of 0, or a correlation of 1 or -1): {', '.join(names)}. "
        "The usual tests and intervals do not apply there."
    ]
