import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlquad as mq


def test_unimportant_coordinates_cost_little():
    slopes, nodes = 2.0 ** -np.arange(0, 40, 2), []

    def f(x):
        nodes.extend(map(tuple, x))
        return np.exp(x @ slopes)

    result = mq.integrate(f, mq.Smolyak(mq.Normal(20)), rtol=1e-9)
    truth = np.exp(slopes @ slopes / 2)
    assert abs(result.value - truth) <= result.error <= 1e-9 * truth
    assert result.evaluations == len(nodes) == len(set(nodes))
    isotropic = mq.Smolyak(mq.Normal(20)).exact_to(9)
    assert abs(isotropic.weights @ np.exp(isotropic.nodes @ slopes) - truth) > 1000 * result.error
    assert result.evaluations < len(isotropic)


@given(
    seed=st.integers(0, 10**6),
    dim=st.integers(2, 5),
    family=st.sampled_from(["gauss", "patterson", "clenshaw-curtis"]),
    atol=st.sampled_from([1e-3, 1e-6, 1e-9]),
)
def test_error_covers_genz_oscillatory_integrands(seed, dim, family, atol):
    slopes = np.random.default_rng(seed).uniform(0.1, 3, dim)
    truth = ((np.exp(1j * slopes) - 1) / (1j * slopes)).prod()
    result = mq.integrate(
        lambda x: np.c_[np.cos(x @ slopes), np.sin(x @ slopes)],
        mq.Smolyak(mq.Uniform(dim), family),
        atol=atol,
    )
    assert (abs(result.value - [truth.real, truth.imag]) <= result.error).all()


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_an_integrand_that_vanishes_on_the_axes(dim):
    assert mq.integrate(
        lambda x: (x**4).prod(axis=1), mq.Smolyak(mq.Normal(dim)), atol=1e-8
    ).value == pytest.approx(3**dim)


def test_anisotropic_grid_follows_the_costs():
    nodes = mq.Smolyak(mq.Uniform(2), "clenshaw-curtis", anisotropy=[1, 2]).exact_to(5).nodes
    assert [len(np.unique(column)) for column in nodes.T] == [17, 5]
