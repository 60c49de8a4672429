import math

import pytest

import mlquad as mq
from mlquad.problems.dynamic import expected_maximum, growth_euler


@pytest.mark.parametrize(
    "problem",
    [
        expected_maximum(),
        expected_maximum(8, linear=0, rho=0.6),
        growth_euler(),
        growth_euler(8, gamma=0.1),
        growth_euler(3, sigma=1, gamma=2),
    ],
)
def test_value_agrees_with_direct_integration(problem):
    result = mq.integrate(problem.f, mq.Sobol(problem.measure, 0), rtol=3e-4)
    assert abs(result.value - problem.value) <= 1.5 * result.error


def test_maximum_of_two_normals():
    assert expected_maximum(2, rho=0.2).value == pytest.approx(math.sqrt(0.8 / math.pi), abs=1e-11)


def test_growth_value_to_many_digits():
    problem = growth_euler(2)
    assert mq.integrate(problem.f, mq.Product(problem.measure), rtol=1e-12).value == pytest.approx(
        problem.value, rel=1e-11
    )


def test_smoothing_rises_to_the_maximum():
    problems = [expected_maximum(smoothing=a) for a in (0.1, 1, 10, 1000, None)]
    values = [mq.integrate(problem.f, mq.Sobol(problem.measure, 0), 14).value for problem in problems]
    assert values == sorted(values) and values[-2] == pytest.approx(values[-1], abs=1e-4)
    assert math.isnan(problems[0].value)
