import numpy as np
import pytest

import mlquad as mq

LOG = mq.problems.log_expectation()


def rmse_curve(rule, index_set, sizes, seeds=400):
    runs = [
        [
            mq.nested_integrate(
                LOG.F, LOG.phi, rule(LOG.outer, seed), rule(LOG.inner, seed), J, index_set=index_set
            )
            for J in sizes
        ]
        for seed in range(seeds)
    ]
    errors = np.array([[result.value - LOG.value for result in row] for row in runs])
    return np.array([result.evaluations for result in runs[0]]), np.sqrt((errors**2).mean(axis=0))


@pytest.mark.parametrize(
    ("index_set", "sizes", "expected"), [("full", (4, 7, 10), -0.25), ("sparse", (7, 12, 17), -0.38)]
)
def test_monte_carlo_exponents(index_set, sizes, expected):
    cost, rmse = rmse_curve(mq.MonteCarlo, index_set, sizes)
    assert np.polyfit(np.log(cost), np.log(rmse), 1)[0] == pytest.approx(expected, abs=0.04)


def test_sparse_sobol_halves_the_error_at_a_million_evaluations():
    (full_cost, full), (sparse_cost, sparse) = (
        rmse_curve(mq.Sobol, "full", [10]),
        rmse_curve(mq.Sobol, "sparse", [17]),
    )
    assert sparse_cost == pytest.approx(full_cost, rel=0.1)
    assert sparse <= full / 2


@pytest.mark.parametrize(
    ("rule", "sizes", "bound"),
    [
        (lambda measure, seed: mq.MonteCarlo(measure, seed), (7, 18), 1e-2),
        (lambda measure, seed: mq.Sobol(measure, seed), (7, 18), 2e-4),
        (lambda measure, seed: mq.Smolyak(measure), (5, 12), 1e-4),
        (lambda measure, seed: mq.Product(measure), (5, 12), 1e-4),
        (lambda measure, seed: mq.OptimalWeights(mq.Sobol(measure, seed)), (5, 10), 2e-3),
    ],
)
def test_gamma_problem_converges(rule, sizes, bound):
    p = mq.problems.gamma(1.0)
    coarse, fine = (
        np.mean(
            [
                abs(mq.nested_integrate(p.F, p.phi, rule(p.outer, s), rule(p.inner, s), J).value - p.value)
                for s in range(5)
            ]
        )
        for J in sizes
    )
    assert fine < min(bound, coarse / 8)
