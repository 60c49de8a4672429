import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mlquad as mq
from mlquad.levels import user_calls
from mlquad.solver.blocks import integrand

LINE = mq.Normal(1)


def gauss(measure, seed=None):
    return mq.Product(measure)


def solve(problem, outer=mq.Sobol, inner=mq.Sobol, seed=0, **options):
    rules = outer(problem.outer, seed), inner(problem.inner, seed)
    return mq.nested_integrate(problem.F, problem.phi, *rules, log=True, **options)


@pytest.mark.parametrize("outer", [mq.Sobol, mq.MonteCarlo, gauss])
@pytest.mark.parametrize("inner", [mq.Sobol, mq.Halton, mq.LatinHypercube, gauss])
@pytest.mark.parametrize("work", [{"atol": 2e-2}, {"J": 13, "sigma": 1}], ids=str)
def test_a_sharp_linear_experiment(outer, inner, work):
    problem = mq.problems.information_gain(1000)
    counts = []

    def phi(u, z):
        counts.append(len(z) * u.shape[1])
        return problem.phi(u, z)

    rules = outer(problem.outer, 0), inner(problem.inner, 0)
    result = mq.nested_integrate(problem.F, phi, *rules, log=True, centre=True, **work)
    assert result.value == pytest.approx(problem.value, abs=0.05)
    assert result.evaluations == sum(counts) == result.levels["cost"].sum()


def test_the_drug_study():
    problem = mq.problems.drug_study()
    results = [solve(problem, seed=seed, centre=True, atol=0.02, max_evaluations=5e6) for seed in range(5)]
    assert sum(abs(each.value - problem.value) > each.error for each in results) <= 1
    with pytest.warns(mq.AccuracyWarning) as caught:
        solve(problem, atol=0.02, max_evaluations=1e6)
    assert any("centre=True" in str(each.message) for each in caught)


def information_in(response, prior, sd):
    """The gain from y = response(theta) + noise, and its value from the entropy of y on a fine grid."""
    theta = prior.from_cube((np.arange(20_000)[:, None] + 0.5) / 20_000)[:, 0]
    means = response(theta)
    y = np.arange(means.min() - 8 * sd, means.max() + 8 * sd, sd / 2)
    density = np.array([stats.norm.pdf(each, means, sd).mean() for each in y])
    value = special.entr(density).sum() * sd / 2 - stats.norm(0, sd).entropy()

    def phi(u, z):
        return (
            -0.5
            * ((response(prior.from_scores(z[..., :1])[..., 0]) - response(u[..., 0])) / sd + z[..., 1]) ** 2
        )

    return mq.problems.NestedProblem(lambda z, t: -0.5 * z[:, 1] ** 2 - t, phi, mq.Normal(2), prior, value)


@pytest.mark.parametrize(
    ("response", "prior"),
    [
        (np.square, LINE),  # two peaks
        (lambda theta: np.abs(theta - 0.3), mq.Uniform(1)),  # one or two, in a bounded prior
        (np.sqrt, mq.Exponential(1)),
        (np.tanh, mq.Independent(stats.t(5))),  # flat in the tails
    ],
)
def test_other_shapes_and_priors(response, prior):
    problem = information_in(response, prior, 0.02)
    result = solve(problem, centre=True, atol=1e-2)
    assert abs(result.value - problem.value) <= result.error + 1e-3  # The grid's own error.


def test_each_component_of_phi_gets_its_own_peak():
    def phi(u, z):
        return stats.norm.logpdf(u, np.concatenate([z, 2 - z], axis=-1), 1e-3) + np.array([0, -500])

    result = mq.nested_integrate(
        lambda z, t: t, phi, gauss(LINE), gauss(LINE), log=True, centre=True, atol=1e-2
    )
    assert_allclose(result.value, np.array([-0.5, -502.5]) - np.log(2 * np.pi) / 2, atol=1e-2)


def test_blocks_do_not_matter(monkeypatch):
    problem = information_in(np.square, LINE, 0.05)
    expected = solve(problem, centre=True, atol=0.1)
    monkeypatch.setattr(user_calls, "BLOCK", 1000)
    monkeypatch.setattr(integrand, "TASK", 30_000)
    assert solve(problem, centre=True, atol=0.1).value == pytest.approx(expected.value, rel=1e-8)


@pytest.mark.parametrize("budget", [6e4, 1e5, 3e5])
def test_the_budget_bounds_the_search_too(budget):
    with pytest.warns(mq.AccuracyWarning, match="max_evaluations"):
        result = solve(mq.problems.information_gain(30), centre=True, atol=1e-4, max_evaluations=budget)
    assert result.evaluations <= budget


@pytest.mark.parametrize(
    ("inner", "log", "message"),
    [
        (mq.Sobol(LINE, 0), False, "needs log=True"),
        (mq.Sample([1.0, 2.0]), True, "rule on a measure"),
        (mq.Sobol(mq.Independent(stats.poisson(3)), 0), True, "continuous"),
    ],
)
def test_bad_input(inner, log, message):
    with pytest.raises(ValueError, match=message):
        mq.nested_integrate(
            lambda z, t: t, lambda u, z: (u * z)[..., 0], gauss(LINE), inner, log=log, centre=True
        )


@pytest.mark.parametrize("sd", [[0.01, 1], [1, 0.01]])
def test_a_narrow_peak_does_not_stand_in_for_a_wide_one(sd):
    def phi(u, z):
        return -0.5 * ((z[..., :1] - u) / sd + z[..., 1:]) ** 2

    problem = mq.problems.NestedProblem(
        lambda z, t: -0.5 * z[:, 1:] ** 2 - t, phi, mq.Normal(2), LINE, np.nan
    )
    result = solve(problem, centre=True, atol=3e-2)
    assert (np.abs(result.value - np.log1p(np.power(sd, -2.0)) / 2) <= result.error).all()


def in_each_coordinate(dim):
    def phi(u, z):
        return -0.5 * (((np.abs(z[..., :dim]) - np.abs(u)) / 0.02 + z[..., dim:]) ** 2).sum(axis=-1)

    value = dim * information_in(np.abs, LINE, 0.02).value
    return mq.problems.NestedProblem(
        lambda z, t: -0.5 * (z[:, dim:] ** 2).sum(axis=1) - t, phi, mq.Normal(2 * dim), mq.Normal(dim), value
    )


def test_many_peaks_are_found_or_admitted():
    eight = in_each_coordinate(3)
    result = solve(eight, centre=True, atol=0.2)
    assert abs(result.value - eight.value) <= result.error
    with pytest.warns(mq.AccuracyWarning, match="more peaks"):
        assert not solve(in_each_coordinate(5), centre=True, J=7, max_evaluations=3e6).converged
