"""The traced loop's derivatives against differences of the same function, which Python evaluates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mlquad as mq
from mlquad.estimation.integrands.affine_drift import drifted_nodes
from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.traced_likelihood import TracedLikelihood
from mlquad.estimation.parameters.blocks import Plain
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.user_data import UserData
from mlquad.support.differences import hessian_from_values

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(7, 16)) * (RNG.random((7, 16)) < 0.7)).rename(columns=str)
DATA["y"] = [0, 1, 1, 0, 2, 1, 0]
DATA["id"] = list("abacbab")


def linear(u, z, theta):
    return special.log_ndtr(
        (z["y"] - 0.5) * (theta[0] + theta[1] * z[0] + theta[2] * u[0] + theta[3] * u[1] * z[1])
    )


def curved(u, z, theta):
    rate = np.exp(theta[0] + theta[1] * u[0] + theta[2] * np.sin(u[0] * u[1]))
    return z["y"] * np.log(rate + theta[3] ** 2) - rate * np.exp(z[0] * theta[3]) - theta[1] ** 2


def many_coefficients(u, z, theta):
    first = z[:8] @ theta[:8] + theta[14] * u[0]
    second = z[6:14] @ theta[6:14] - 2 * z[15] * np.exp(theta[3])
    return -np.logaddexp(first, second * np.exp(theta[15] * u[1])) + z["y"] * first


def untaken_branch(u, z, theta):
    root = np.sqrt(z["y"] - 0.5) * np.log(z["y"] + theta[0] * 0) * theta[1] * u[0]
    return -(np.where(z["y"] > 0, root + theta[0], theta[2] * u[1] + theta[3]) ** 2)


def two_classes(u, z, theta):
    return special.log_expit(
        np.array([theta[0] + theta[1] * u[0] * z[0], theta[2] * u[1] + z[1]]) * (z["y"] - 0.5)
    )


def log_odds(z, theta):
    return [0, theta[3] * z[2] + theta[0]]


CASES = {
    "linear": (linear, 4, None),
    "curved": (curved, 4, None),
    "cuts": (many_coefficients, 16, None),
    "untaken": (untaken_branch, 4, None),
    "classes": (two_classes, 4, log_odds),
}
MEASURE = mq.Normal(2, [0.1, -0.2], [[1.0, 0.3], [0.3, 0.5]])


def in_python(function, classes, theta, nodes):
    """Each unit's log-likelihood, a row and a node at a time."""
    values = []
    for unit, (_, rows) in enumerate(DATA.groupby("id")):
        rows = [Row(row) for row in rows.drop(columns="id").to_numpy(float)]
        shares = np.zeros(1) if classes is None else special.log_softmax(classes(rows[0], theta))
        with np.errstate(all="ignore"):
            logs = [
                np.logaddexp.reduce(shares + sum(function(u, row, theta) for row in rows))
                for u in MEASURE.from_standard(nodes.points[unit].T)
            ]
        values.append(np.logaddexp.reduce(logs + nodes.log_weights[unit]))
    return np.array(values)


class Row:
    def __init__(self, values):
        self._values = values

    def __getitem__(self, key):
        return self._values[-1 if key == "y" else key]


@pytest.mark.parametrize("motion", ["fixed", "shifted", "stretched"])
@pytest.mark.parametrize(("case", "is_constrained"), [*((case, False) for case in CASES), ("curved", True)])
def test_scores_and_hessian(case, is_constrained, motion):
    function, count, classes = CASES[case]
    rng = np.random.default_rng(1)
    parameters = ParameterMap(theta=Plain([f"p{k}" for k in range(count)]))
    constraints = Constraints(parameters, *(({"p3": 0.4}, [["p0", "p2"]]) if is_constrained else ()))
    free = constraints.reduce(rng.uniform(0.2, 0.6, count))
    data = UserData.of(DATA, "id")
    likelihood = TracedLikelihood(mq.compiled(function), data, MEASURE, None, parameters, True, classes)
    likelihood.prepare(constraints.expand(free))
    assert likelihood.is_traced, likelihood.path

    nodes = Nodes(rng.normal(size=(3, 2, 5)), rng.normal(size=(3, 5)))
    couplings = rng.normal(0, 0.3, (3, 2, 3, len(free))) * (motion != "fixed")
    couplings[:, :, 1:] *= motion == "stretched"
    weights = np.array([1.0, 2.0, 0.5])
    batch = Batch(
        theta=free,
        units=np.arange(3),
        coefficients=weights,
        wants_derivatives=True,
        nodes_at=lambda theta: nodes,
        is_centred=motion != "fixed",
        drift=couplings[:, :, 0] if motion == "shifted" else None,
        couplings=couplings.reshape(3, 6, -1) if motion == "stretched" else None,
        scale=np.ones(len(free)),
        bounds=constraints.bounds,
    )
    found = likelihood.under(constraints).evaluate(batch)

    def values(at):
        moved = drifted_nodes(nodes, couplings.reshape(3, 6, -1), at - free)
        return in_python(function, classes, constraints.expand(at), moved)

    assert_allclose(found.values, values(free), rtol=1e-12)
    slopes = [(values(free + move) - values(free - move)) / 2e-6 for move in 1e-6 * np.eye(len(free))]
    assert_allclose(found.scores, np.transpose(slopes), rtol=1e-6, atol=1e-7)
    middle = values(free)
    bends = hessian_from_values(lambda at: weights @ (values(at) - middle), free, np.full(len(free), 1e-4))
    assert_allclose(found.curvature, bends, atol=1e-5 * abs(bends).max())
