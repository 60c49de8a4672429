import numpy as np
import pytest
from scipy import integrate, stats

import mlquad as mq


@pytest.mark.parametrize("known", [(5, 14), (5, 6, 14, 15), (7, 16)])
def test_partial_values(known):
    problem = mq.problems.medical_decision(known)
    rules = mq.Sobol(problem.outer, 0), mq.Sobol(problem.inner, 0)
    assert mq.nested_integrate(problem.F, problem.phi, *rules, atol=1).value == pytest.approx(
        problem.value, abs=1.05
    )


def test_the_threshold_of_the_put():
    problem = mq.problems.put_loss()
    z = np.array([[[stats.norm.isf(0.01)]]])
    loss = integrate.quad(
        lambda u: problem.phi(np.array([[[u]]]), z)[0, 0] * stats.norm.pdf(u), -9, 9, limit=200
    )[0]
    assert loss == pytest.approx(1.221, abs=1e-3)
    assert problem.F(z[0], np.array([loss - 1e-5, loss + 1e-5])).tolist() == [False, True]


def test_the_drug_model_as_printed():
    times = np.array([1.0, 12.0])
    z, u = np.array([0.3, -1, 0.5, 1, -2]), np.array([0.2, -0.9, 0.6])

    def concentrations(theta):
        ka, ke, volume = np.array([1, 0.1, 20]) * np.exp(0.05**0.5 * theta)
        return 400 * ka * (np.exp(-ke * times) - np.exp(-ka * times)) / (volume * (ka - ke))

    residuals = (concentrations(z[:3]) + 0.1 * z[3:] - concentrations(u)) / 0.1
    assert mq.problems.drug_study(times).phi(u[None, None], z[None, None]) == pytest.approx(
        -residuals @ residuals / 2
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: mq.problems.drug_study([-1]),
        lambda: mq.problems.put_loss(1),
        lambda: mq.problems.medical_decision([5, 5]),
        lambda: mq.problems.medical_decision([20]),
    ],
)
def test_bad_input(call):
    with pytest.raises(ValueError, match="must"):
        call()
