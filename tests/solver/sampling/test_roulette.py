import collections

import numpy as np
import pytest
from scipy import special, stats

import mlquad as mq
from experiments import integrands
from mlquad.levels import user_calls
from mlquad.rules.adapters import as_hierarchy
from mlquad.solver.blocks import integrand
from mlquad.solver.sampling.differences import Level, RulePair
from mlquad.solver.sampling.roulette import Screening
from mlquad.support.streams import Stream

LINE = mq.Normal(1)


def noisy(u, z):
    return z[..., 0] + u[..., 0]


def solve(F, rule=mq.Sobol, seed=0, phi=noisy, **options):
    return mq.nested_integrate(F, phi, rule(LINE, seed), rule(LINE, seed), **options)


@pytest.mark.parametrize(
    "inner", [mq.MonteCarlo(LINE, 0), mq.Sobol(LINE, 0), mq.Antithetic(mq.MonteCarlo(LINE, 0))]
)
def test_a_screen_that_judges_badly_adds_no_bias(inner):
    def phi(u, z):
        return z[..., 0] + np.exp(u[..., 0])

    kinked = integrand.NestedIntegrand(lambda z, t: np.maximum(t, 0), phi, False)
    z = np.full((40_000, 1), -1.6)
    samples = [
        RulePair(kinked, inner, as_hierarchy("inner", inner), screening=screening).sample(
            z, Level(6, False), Stream(seed), 0
        )
        for seed, screening in enumerate([None, Screening(2, np.array(1e-9), 0.5)])
    ]
    assert (samples[1] == 0).mean() > (samples[0] == 0).mean()
    assert abs(stats.ttest_ind(*samples, equal_var=False).statistic) < 3.5


@pytest.mark.parametrize(
    ("F", "truth"),
    [
        (lambda z, t: t > 1, special.ndtr(-1)),
        (lambda z, t: t * (t > 1), stats.norm.pdf(1)),
        (lambda z, t: np.c_[t > 0, t > 2], special.ndtr([0, -2])),
        (lambda z, t: (t > 1) * z[:, 0] ** 2, stats.norm.pdf(1) + special.ndtr(-1)),
    ],
)
@pytest.mark.parametrize(("rule", "atol"), [(mq.Sobol, 3e-3), (mq.MonteCarlo, 3e-2)])
def test_steps(F, truth, rule, atol):
    results = [solve(F, rule, seed, atol=atol, max_evaluations=3e7) for seed in range(15)]
    assert sum(np.any(np.abs(each.value - truth) > each.error) for each in results) <= 2


@pytest.mark.parametrize(
    ("F", "rule"), [(lambda z, t: t > 1, mq.Sobol), (lambda z, t: np.maximum(t, 1), mq.MonteCarlo)]
)
def test_the_deepest_z_lie_at_the_step_or_kink(F, rule):
    nodes = collections.Counter()

    def phi(u, z):
        if u.shape[1] >= 128:
            nodes.update(dict.fromkeys(z[:, 0, 0].tolist(), u.shape[1]))
        return noisy(u, z)

    solve(F, rule, phi=phi, atol=1e-3)
    assert np.median([abs(z - 1) for z, _ in nodes.most_common(200)]) < 0.4


def test_the_loss_probability_of_a_put():
    problem = mq.problems.put_loss()
    results = [
        solve(problem.F, seed=seed, phi=problem.phi, rtol=0.02, max_evaluations=2e7) for seed in range(10)
    ]
    assert sum(abs(each.value - 0.01) > each.error for each in results) <= 1


@pytest.mark.parametrize("rule", [mq.Sobol, mq.MonteCarlo])
def test_counts_are_true_and_blocks_do_not_matter(rule, monkeypatch):
    expected, counts = solve(lambda z, t: t > 1, rule, atol=3e-2), []

    def counting(u, z):
        counts.append(len(z) * u.shape[1])
        return noisy(u, z)

    monkeypatch.setattr(user_calls, "BLOCK", 500)
    monkeypatch.setattr(integrand, "TASK", 5000)
    result = solve(lambda z, t: t > 1, rule, phi=counting, atol=3e-2)
    assert result.value == pytest.approx(expected.value, rel=1e-9)
    assert result.evaluations == expected.evaluations == sum(counts)


def test_an_inner_integral_that_sits_on_the_step_is_not_converged():
    with pytest.warns(mq.AccuracyWarning):
        result = solve(
            lambda z, t: t > 0, mq.MonteCarlo, phi=lambda u, z: u[..., 0], atol=0.1, max_evaluations=2e7
        )
    assert not result.converged and result.evaluations <= 2e7


@pytest.mark.parametrize("seed", [35, 42])
def test_a_start_that_costs_more_than_its_forecast_still_gives_a_result(seed):
    """On these two draws F is zero, and so straight, at most of the pilot's z."""
    problem = integrands.nested_genz(integrands.GENZ["discontinuous"])(np.random.default_rng(seed))
    rules = mq.Product(problem.outer), mq.Sobol(problem.inner, seed)
    with pytest.warns(mq.AccuracyWarning, match="max_evaluations"):
        result = mq.nested_integrate(problem.F, problem.phi, *rules, atol=1.65e-3, max_evaluations=3e6)
    assert not result.converged and result.value == pytest.approx(problem.value, rel=0.3)
