"""Integrands on which a first estimate of the error is wrong. Each must give a bound that holds, or the true cause."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import mlquad as mq
from experiments import integrands, second_opinion

LINE, UNIT = mq.Normal(1), mq.Uniform(1)
GAUSS = mq.Product(LINE)


def holds(result, truth):
    return np.all(np.abs(result.value - truth) <= result.error)


@pytest.mark.parametrize(
    ("f", "rule", "truth"),
    [
        (lambda x: x[:, 0] < 0.1, GAUSS, special.ndtr(0.1)),
        (lambda x: x[:, 0] < 0.004, GAUSS.starting_at(2), special.ndtr(0.004)),
        (lambda x: x[:, 0] > 4, GAUSS, special.ndtr(-4)),
        (lambda x: x @ [0.6, 0.8] < 0.01, mq.Product(mq.Normal(2)), special.ndtr(0.01)),
        (lambda x: 5002 * (x[:, 0] < 0), mq.Product(mq.Uniform(1, -2, 5000)), 2),
        (lambda x: x[:, 0], mq.Product(mq.Independent(stats.bernoulli(0.48))), 0.48),
        (lambda x: x.max(axis=1) < 0.06, mq.OptimalWeights(mq.MonteCarlo(mq.Uniform(2), 0)), 0.0036),
    ],
)
def test_a_step_is_named(f, rule, truth):
    with pytest.warns(mq.AccuracyWarning, match="step"):
        result = mq.integrate(f, rule, rtol=1e-5, max_evaluations=1e5)
    assert not result.converged and holds(result, truth)


@pytest.mark.parametrize("outer", [GAUSS, mq.Sobol(LINE, 0)])
def test_a_step_under_an_inner_gauss_rule_is_named(outer):
    with pytest.warns(mq.AccuracyWarning, match="step"):
        result = mq.nested_integrate(
            lambda z, t: t**2,
            lambda u, z: u[..., 0] > 0.1 + 1e-3 * z[..., 0],
            outer,
            GAUSS,
            atol=1e-4,
            max_evaluations=3e7,
        )
    assert holds(result, special.ndtr(-0.1) ** 2)


@pytest.mark.parametrize(
    ("family", "rule"),
    [
        ("kinked", "Product"),
        ("kinked", "Subdivision"),
        ("discontinuous", "Subdivision"),
        ("step on a line", "Sobol"),
        ("lognormal", "Sobol"),
        ("hidden interaction", "Genz-Keister SG"),
        ("hidden interaction", "Gauss SG"),
        ("nested kinked", "Gauss, Gauss"),
        ("rare loss", "Sobol, Sobol"),
        ("saturating excess", "Sobol, Sobol"),
        ("outer step", "Sobol, Sobol"),
    ],
)
def test_silent_runs_are_within_their_error(family, rule):
    counts = second_opinion.trial(family, rule, range(200 if rule == "Sobol" else 30))
    assert counts["silent"] >= 10 and counts["missed"] <= 0.1 * counts["silent"]


@pytest.mark.parametrize("family", ["oscillatory", "product peak", "corner peak", "gaussian"])
@pytest.mark.parametrize("rule", [mq.Product, mq.Smolyak])
def test_smooth_integrands_pay_little_for_the_second_opinion(family, rule):
    case = integrands.GENZ[family](np.random.default_rng(0), 3)
    result = mq.integrate(case.f, rule(case.measure), rtol=1e-8)
    assert holds(result, case.value)
    # The table's first row holds everything that is not a node of the rule.
    assert (
        result.evaluations
        < 1.5 * result.levels["outer_nodes"].sum() * (2 if rule is mq.Product else 1) + 2500
    )


@pytest.mark.parametrize(
    ("f", "dim", "truth"),
    [
        (lambda x: (x[:, :3] ** 2).prod(axis=1), 10, 1),
        (
            lambda x: 1e-4 * (x[:, 5:9] ** 2).prod(axis=1) + np.exp(0.1 * x[:, :4].sum(axis=1)),
            12,
            1e-4 + np.exp(0.02),
        ),
        (lambda x: (x**2).prod(axis=1), 7, 1),
        (lambda x: 1 + x[:, :4].prod(axis=1), 10, 1),
    ],
)
def test_smolyak_finds_interactions_that_vanish_on_the_axes(f, dim, truth):
    result = mq.integrate(f, mq.Smolyak(mq.Normal(dim)), atol=1e-6, max_evaluations=2e5)
    assert holds(result, truth)


@pytest.mark.parametrize("side", ["outer", "inner"])
def test_a_nested_sparse_grid_is_checked_for_them_too(side):
    def phi(u, z):
        return ((z if side == "outer" else u)[..., :3] ** 2).prod(axis=-1) + 0 * (u + z)[..., 0]

    grid = mq.Smolyak(mq.Normal(10))
    result = mq.nested_integrate(lambda z, t: t, phi, grid, grid, atol=1e-3, max_evaluations=1e7)
    assert holds(result, 1)


@pytest.mark.parametrize("prune", [1e-3, 1e-6])
def test_pruning_is_part_of_the_error(prune):
    rule = mq.Product(mq.Normal(3), prune=prune)
    assert holds(mq.integrate(lambda x: np.exp(x.sum(axis=1)), rule, rtol=1e-4), np.exp(1.5))
    assert np.isnan(mq.integrate(lambda x: np.exp(x.sum(axis=1)), rule, 6).error)


@pytest.mark.parametrize("rows", [20_000, 300_000])
@pytest.mark.parametrize("seed", range(3))
def test_an_outlying_row_is_not_missed(rows, seed):
    data = np.random.default_rng(0).lognormal(0, 0.5, rows)
    data[777] = rows / 4
    sample = mq.Sample(data, seed=seed)
    assert holds(mq.integrate(lambda x: x[:, 0], sample, rtol=2e-2), data.mean())
    inside = mq.nested_integrate(
        lambda z, t: t, lambda u, z: u[..., 0] + 0 * z[..., 0], mq.Product(UNIT), sample, rtol=2e-2
    )
    assert holds(inside, data.mean())


@pytest.mark.parametrize("dim", [2, 6, 10])
def test_monomial_converges_where_it_is_exact(dim):
    rule = mq.Monomial(mq.Normal(dim))
    assert mq.integrate(lambda x: x[:, 0] ** 2, rule).value == pytest.approx(1)
    with pytest.warns(mq.AccuracyWarning, match="no finer level than"):
        mq.integrate(lambda x: np.exp(x[:, 0]), rule)


def test_a_true_zero_is_not_blamed_on_a_kink():
    with pytest.warns(mq.AccuracyWarning, match="rounding error.*needs atol"):
        mq.integrate(lambda x: np.sin(x[:, 0]), mq.Product(mq.Uniform(1, -3, 3)), rtol=1e-6)


def test_a_peak_that_no_point_reached_is_not_converged():
    with pytest.warns(mq.AccuracyWarning, match="narrow peak"):
        result = mq.integrate(
            lambda x: stats.norm.pdf(x, 0.5, 0.05).prod(axis=1), mq.Sobol(mq.Uniform(12), 0)
        )
    assert not result.converged


PLANE = mq.Normal(2)
KINDS = [
    mq.Sobol(PLANE, 0),
    mq.MonteCarlo(PLANE, 0),
    mq.Product(PLANE),
    mq.Smolyak(PLANE),
    mq.Subdivision(PLANE),
]


@pytest.mark.parametrize("rule", KINDS, ids=repr)
def test_zeros_meet_atol_but_never_rtol(rule):
    def f(x):
        return np.c_[np.cos(x[:, 0]), 0 * x[:, 0]]

    result = mq.integrate(f, rule, atol=1e-2)
    assert result.value[1] == 0 < result.error[1] <= 1e-2
    with pytest.warns(mq.AccuracyWarning, match="only zeros"):
        assert not mq.integrate(f, rule, rtol=1e-2, max_evaluations=3e5).converged


@pytest.mark.parametrize("rule", KINDS, ids=repr)
@given(power=st.integers(-990, 990))
def test_results_scale_exactly(rule, power):
    unit, scaled = (
        mq.integrate(lambda x, by=by: by * np.exp(x @ [0.2, 0.3]), rule, rtol=1e-2) for by in (1, 2.0**power)
    )
    assert scaled.evaluations == unit.evaluations
    assert_allclose(np.ldexp([scaled.value, scaled.error], -power), [unit.value, unit.error], rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
@pytest.mark.parametrize("work", [{"rtol": 2e-2}, {"J": 9}], ids=str)
@pytest.mark.parametrize("outer", [mq.Sobol(LINE, 0), mq.MonteCarlo(LINE, 0), GAUSS], ids=repr)
@pytest.mark.parametrize("inner", [mq.Sobol(LINE, 0), GAUSS], ids=repr)
def test_nested_results_scale(outer, inner, work, scale):
    def solve(by):
        return mq.nested_integrate(
            lambda z, t: np.hypot(t, by), lambda u, z: by * np.sin(u + z)[..., 0], outer, inner, **work
        )

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        unit, scaled = solve(1), solve(scale)
    assert scaled.evaluations == unit.evaluations
    assert_allclose([scaled.value / scale, scaled.error / scale], [unit.value, unit.error], rtol=1e-6)


def test_a_first_level_that_missed_a_rare_value_is_not_trusted():
    def phi(u, z):
        return z[..., 0] + 1000 * (u[..., 0] > 3.3)

    rule = mq.Sobol(PLANE, 0)
    with pytest.warns(mq.AccuracyWarning, match="max_evaluations"):
        result = mq.nested_integrate(lambda z, t: t**2, phi, rule, rule, rtol=0.03, max_evaluations=5e6)
    assert holds(result, 1 + (1000 * special.ndtr(-3.3)) ** 2)


@pytest.mark.parametrize("family", ["patterson", "clenshaw-curtis"])
@pytest.mark.parametrize(("dim", "rtol"), [(2, 1e-3), (2, 3e-4), (3, 3e-3)])
def test_smolyak_follows_a_diagonal_kink(family, dim, rtol):
    result = mq.integrate(lambda x: x.max(axis=1), mq.Smolyak(mq.Uniform(dim), family), rtol=rtol)
    assert holds(result, dim / (dim + 1))


@pytest.mark.parametrize("seed", range(4))
def test_a_step_in_F_is_judged_on_the_finest_outer_level(seed):
    rule = mq.Frolov(PLANE, seed)
    result = mq.nested_integrate(lambda z, t: t > 0.3, lambda u, z: (z + u)[..., 0], rule, rule, atol=3e-2)
    assert holds(result, special.ndtr(-0.3))


@pytest.mark.filterwarnings("ignore::mlquad.AccuracyWarning")
def test_optimal_weights_admit_a_tail_that_they_miss():
    """In the unit cube a lognormal is singular, so every level is too low by about the same."""
    rules = [mq.OptimalWeights(mq.MonteCarlo(mq.Normal(1), seed)) for seed in range(60)]
    results = [
        mq.integrate(lambda x: np.exp(1.4 * x[:, 0]), rule, rtol=0.1, max_evaluations=1000) for rule in rules
    ]
    assert sum(abs(each.value - np.exp(0.98)) > each.error for each in results) <= 3


def test_a_short_rule_whose_levels_agree_by_chance_is_not_converged():
    rng = np.random.default_rng(25)
    case = integrands.on_normal_scores(integrands.GENZ["gaussian"](rng, 3))
    with pytest.warns(mq.AccuracyWarning):
        result = mq.integrate(case.f, mq.Monomial(case.measure), rtol=0.015)
    assert abs(result.value - case.value) <= result.error
