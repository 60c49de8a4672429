from types import SimpleNamespace

import numpy as np
import pytest

from mlquad.estimation.optimise.trust_region import Local, Optimum
from mlquad.estimation.optimise.weighting import Weighting, WeightingSteps

FIRST_MATRIX = 7 * np.eye(2)


def optimum_at(theta, moment):
    totals = SimpleNamespace(score=np.array([moment, 0.0]), curvature=np.ones((2, 1)))
    return Optimum(
        Local(np.array([theta]), 0.0, np.zeros(1), -np.eye(1), totals), [True], np.zeros(1), 0.0, None
    )


@pytest.mark.parametrize(
    ("theta", "moment", "valley"),
    [(-2.9, 0.1, -4), (3.0, 0.0, 4), (-3.0, 5.0, -4)],
    ids=["the first step stays", "it finds another minimum", "its moments change"],
)
def test_the_second_step_ends_downhill_of_the_first_on_finer_nodes(theta, moment, valley):
    """The second step has minima at -4 and 4. It resumes from its last one only while the first step stays put."""
    steps = WeightingSteps(Weighting("two-step", FIRST_MATRIX), lambda totals: np.eye(2))
    starts = []

    def run(first):
        def minimise(matrix, start):
            if matrix is FIRST_MATRIX:
                return first
            starts.append(start[0])
            return optimum_at(4 * np.sign(start[0]), 0.0)

        return steps.run(np.zeros(1), lambda theta: first.local.totals, minimise, is_tight=True)

    run(optimum_at(-3.0, 0.0))
    assert run(optimum_at(theta, moment)).local.theta == valley
    assert starts == [-3, -4 if theta == -2.9 else theta]
