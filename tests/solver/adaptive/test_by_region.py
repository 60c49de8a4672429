import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mlquad as mq
from experiments import integrands
from mlquad.rules.subdivision import box_rule


@given(dim=st.integers(1, 5), seed=st.integers(0, 10**6))
def test_the_rule_has_degree_seven_and_its_null_rules_degree_four(dim, seed):
    rng = np.random.default_rng(seed)
    rule = box_rule(dim)
    powers = rng.multinomial(rng.integers(8), np.full(dim, 1 / dim))
    values = (rule.nodes**powers).prod(axis=1)
    sums = rule.weights_and_null_rules @ (values - values[0])
    assert values[0] + sums[0] == pytest.approx(np.prod((powers % 2 == 0) / (powers + 1)), abs=1e-13)
    assert powers.sum() > 4 or np.abs(sums[1:]).max() < 1e-13


@given(family=st.sampled_from(list(integrands.GENZ)), dim=st.integers(1, 3), seed=st.integers(0, 10**6))
def test_genz_families(family, dim, seed):
    case = integrands.GENZ[family](np.random.default_rng(seed), dim)
    result = mq.integrate(case.f, mq.Subdivision(case.measure), atol=10.0 ** (2 * dim - 12))
    assert abs(result.value - case.value) <= result.error


@pytest.mark.parametrize(
    ("f", "measure", "truth"),
    [
        (lambda x: x[:, 0] ** -0.5, mq.Uniform(1), 2),
        (lambda x: x[:, 0] ** -0.5, mq.Uniform(2), 2),
        (lambda x: np.abs(x[:, 0] - 2.5001), mq.Uniform(1, 2, 3), 0.25 + 1e-8),
        (lambda x: np.exp(3 * x[:, 0]), mq.Normal(1), np.exp(4.5)),
        (lambda x: x[:, 0] > 6, mq.Normal(1), special.ndtr(-6)),
        (lambda x: np.log(special.expit(40 * x[:, 0])) * 0 + 1, mq.Normal(1), 1),
        (lambda x: x.max(axis=1), mq.Normal(2, cov=[[1, 0.5], [0.5, 1]]), (2 * np.pi) ** -0.5),
        (lambda x: np.maximum(x[:, 0] - 1, 0), mq.Exponential(1, 2), np.exp(-2) / 2),
        (lambda x: x[:, 0] ** 2 * x[:, 1], mq.Independent(stats.t(3), stats.beta(2, 2)), 1.5),
        (lambda x: x[:, 0], mq.Independent(stats.bernoulli(0.48)), 0.48),
    ],
)
def test_every_measure(f, measure, truth):
    result = mq.integrate(f, mq.Subdivision(measure), rtol=1e-6)
    assert abs(result.value - truth) <= result.error


@pytest.mark.parametrize("seed", range(10))
def test_a_peak_once_seen_is_not_lost(seed):
    centre = np.random.default_rng(seed).uniform(0.1, 0.9, 2)
    result = mq.integrate(
        lambda x: 1 + stats.norm.pdf(x, centre, 0.005).prod(axis=1), mq.Subdivision(mq.Uniform(2)), atol=1e-5
    )
    assert abs(result.value - 2) <= result.error


def test_counts_components_and_the_budget():
    counts = []

    def f(x):
        counts.append(len(x))
        return np.c_[np.abs(x[:, 0] - x[:, 1]), 1e-9 * np.exp(x[:, 0])]

    rule = mq.Subdivision(mq.Uniform(2))
    result = mq.integrate(f, rule, rtol=1e-5)
    assert (np.abs(result.value - [1 / 3, 1e-9 * (np.e - 1)]) <= result.error).all()
    assert result.evaluations == sum(counts)
    with pytest.warns(mq.AccuracyWarning, match="max_evaluations"):
        assert mq.integrate(f, rule, rtol=1e-9, max_evaluations=5000).evaluations <= 5000


def test_a_divergent_integral_says_where():
    with pytest.warns(mq.AccuracyWarning, match=r"near x=\[1"):
        mq.integrate(lambda x: 1 / (1 - x[:, 0]), mq.Subdivision(mq.Uniform(1)))


def test_it_is_refused_wherever_levels_are_needed():
    rule, sobol = mq.Subdivision(mq.Normal(1)), mq.Sobol(mq.Normal(1), 0)
    for call in [
        lambda: mq.nested_integrate(max, max, rule, sobol),
        lambda: mq.nested_integrate(max, max, sobol, rule),
        lambda: mq.integrate(np.cos, rule, 3),
        lambda: mq.OptimalWeights(rule),
        lambda: mq.maximum_likelihood(max, np.zeros(5), rule, [0.0]),
    ]:
        with pytest.raises(TypeError, match=r"only mq.integrate to a tolerance"):
            call()
