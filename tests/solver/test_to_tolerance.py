import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mlquad as mq
from experiments import coverage
from experiments.cost import single_level_cost, single_level_model
from mlquad.levels import user_calls
from mlquad.solver.blocks import integrand
from mlquad.solver.sampling import run

LOG, MAXIMUM, SQUARE = (
    mq.problems.log_expectation(),
    mq.problems.partial_information(),
    mq.problems.smooth_square(),
)
LINE, UNIT = mq.Normal(1), mq.Uniform(1)


def solve(problem, outer=mq.MonteCarlo, inner=mq.MonteCarlo, seed=0, **options):
    rules = outer(problem.outer, seed), inner(problem.inner, seed)
    return mq.nested_integrate(problem.F, problem.phi, *rules, log=problem.log, **options)


def gauss(measure, seed=None):
    return mq.Product(measure)


@pytest.mark.parametrize("work", [{"atol": 2e-2}, {"J": 10, "sigma": 1}], ids=["tolerance", "fixed"])
@pytest.mark.parametrize(("outer", "inner"), coverage.PAIRS)
def test_error_covers(outer, inner, work):
    names = ["gamma", "log", "information gain", "maximum", "square"]
    rows = [coverage.trial(coverage.PROBLEMS[name], outer, inner, 40, **work) for name in names]
    assert np.mean([row["coverage"] for row in rows]) >= 0.93
    assert all(row["estimated"] == 1 and row["warned"] == 0 for row in rows)
    if "Gauss" not in (outer, inner) or "atol" in work:
        assert np.median([row["error / RMSE"] for row in rows]) < 10


@pytest.mark.parametrize("problem", [MAXIMUM, mq.problems.information_gain()])
def test_cost_grows_like_the_squared_tolerance(problem):
    coarse, fine = (
        np.median([solve(problem, seed=s, atol=atol).evaluations for s in range(3)]) for atol in (2e-2, 2e-3)
    )
    assert math.log10(fine / coarse) < 2.2


def test_multilevel_and_sobol_pay():
    monte_carlo, sobol = (
        solve(MAXIMUM, rule, rule, atol=1e-3).evaluations for rule in (mq.MonteCarlo, mq.Sobol)
    )
    bias, variance = single_level_model(MAXIMUM, 100_000)
    assert (bias, variance) == pytest.approx((1 / math.sqrt(8 * math.pi), 0.5 - 0.5 / math.pi), rel=0.1)
    assert single_level_cost(bias, variance, 1e-3) > 20 * monte_carlo > 200 * sobol


@pytest.mark.parametrize(
    "rule", [mq.Product, mq.Smolyak, lambda measure: mq.Smolyak(measure, "clenshaw-curtis")]
)
def test_smooth_square(rule):
    result = mq.nested_integrate(SQUARE.F, SQUARE.phi, rule(UNIT), rule(UNIT), atol=1e-9)
    assert abs(result.value - SQUARE.value) <= result.error <= 1e-9
    assert result.evaluations <= 10_000
    assert result.levels["mean"].sum() == pytest.approx(result.value)


@pytest.mark.parametrize(
    ("phi", "value"),
    [
        (lambda u, z: (u[..., 0] * z[..., 0]) ** 6, 225),  # zero on both axes of the index set
        (lambda u, z: u[..., 0] ** 4 * (u[..., 0] ** 2 - 1) ** 2, 78),  # zero on levels 1 and 2
        (lambda u, z: np.sin(u[..., 0] * z[..., 0] / 2) ** 2, (1 - 0.5**0.5) / 2),
    ],
)
def test_vanishing_differences_stop_nothing(phi, value):
    result = mq.nested_integrate(lambda z, t: t, phi, gauss(LINE), gauss(LINE), atol=1e-7)
    assert abs(result.value - value) <= result.error <= 1e-7


def test_adaptive_index_set_repeats_no_pair_of_nested_rules():
    pairs = []

    def phi(u, z):
        pairs.extend((u + 1j * z).ravel())
        return np.exp(3 * u[..., 0] * z[..., 0])

    rule = mq.Product(UNIT, "clenshaw-curtis")
    result = mq.nested_integrate(lambda z, t: np.log(t), phi, rule, rule, atol=1e-11)
    assert result.evaluations == len(pairs) == len(set(pairs))


@pytest.mark.parametrize("inner", [mq.MonteCarlo, mq.Sobol, gauss])
@pytest.mark.parametrize(("rows", "atol"), [(3, 2e-3), (300, 2e-3), (100_000, 1e-2)])
def test_sample_outside_targets_the_mean_over_all_rows(inner, rows, atol):
    rng = np.random.default_rng(0)
    data, weights = rng.normal(size=(rows, 2)), rng.exponential(size=rows)
    truth = np.average(((0.3 * data + 0.3) ** 2).sum(axis=1) / 2, weights=weights)
    results = [
        solve(LOG, lambda _, seed: mq.Sample(data, weights, seed), inner, seed, atol=atol)
        for seed in range(30)
    ]
    assert sum(abs(result.value - truth) > result.error for result in results) <= 3


@pytest.mark.parametrize("outer", [mq.MonteCarlo, mq.Sobol, gauss])
@pytest.mark.parametrize("rows", [5, 3000])
def test_sample_inside(outer, rows):
    data = np.random.default_rng(0).random(rows)
    mean = (data**2.5).mean()
    result = solve(SQUARE, outer, lambda _, seed: mq.Sample(data, seed=seed), atol=3e-3)
    assert abs(result.value - (mean**2 + 4 / 7 * mean + 1 / 6)) <= result.error <= 3e-3


@pytest.mark.parametrize(
    "rule", [mq.MonteCarlo, mq.Sobol, gauss, lambda m, seed: mq.OptimalWeights(mq.Sobol(m, seed))]
)
def test_integrate_meets_a_relative_tolerance_in_every_component(rule):
    scales, truth = np.array([1e-8, 1e6]), np.e - 1
    results = [mq.integrate(lambda x: np.exp(x) * scales, rule(UNIT, seed), rtol=2e-3) for seed in range(30)]
    assert all((result.error <= 2e-3 * result.value).all() for result in results)
    assert sum((abs(result.value - truth * scales) > result.error).any() for result in results) <= 3


@pytest.mark.parametrize("rule", [mq.MonteCarlo, mq.Sobol])
def test_fixed_level_error_covers(rule):
    results = [mq.integrate(lambda x: np.cos(x[:, 0]), rule(LINE, seed), 9) for seed in range(200)]
    assert np.mean([abs(result.value - math.exp(-0.5)) <= result.error for result in results]) >= 0.93


def test_no_error_is_guessed():
    assert math.isnan(solve(LOG, J=3).error)
    assert math.isnan(mq.integrate(np.cos, gauss(LINE).at(4)).error[0])
    assert math.isnan(mq.integrate(lambda x: x[:, 0] > 6, mq.MonteCarlo(LINE, 0), 8).error)


@pytest.mark.parametrize(
    "outer", [mq.MonteCarlo, mq.Sobol, gauss, lambda m, s: mq.Sample(mq.Sobol(m, 0).at(5).nodes, seed=s)]
)
@pytest.mark.parametrize("inner", [mq.MonteCarlo, mq.Sobol, gauss])
def test_counts_are_true_and_blocks_do_not_matter(outer, inner, monkeypatch):
    expected, counts = solve(LOG, outer, inner, atol=1e-2), []

    def counting(u, z):
        counts.append(len(z) * u.shape[1])
        return LOG.phi(u, z)

    monkeypatch.setattr(user_calls, "BLOCK", 100)
    monkeypatch.setattr(integrand, "TASK", 300)
    result = mq.nested_integrate(LOG.F, counting, outer(LOG.outer, 0), inner(LOG.inner, 0), atol=1e-2)
    assert_allclose([result.value, result.error], [expected.value, expected.error], rtol=1e-8)
    assert sum(counts) == result.evaluations == result.levels["cost"].sum()


def test_useless_coarse_levels_are_skipped():
    peaked = mq.problems.information_gain(5)
    result = solve(peaked, mq.Sobol, mq.Sobol, atol=1e-2)
    assert result.levels["inner_level"][0] >= 5
    assert abs(result.value - peaked.value) <= result.error


@pytest.mark.parametrize("inner", [mq.MonteCarlo, gauss])
def test_coarse_levels_outside_the_domain_of_F_are_skipped(inner):
    def phi(u, z):
        return np.maximum(u[..., 0] - 0.5, 0) ** 4

    result = mq.nested_integrate(
        lambda z, t: np.log(t), phi, mq.MonteCarlo(UNIT, 0), inner(UNIT, 0), atol=1e-2
    )
    assert abs(result.value - math.log(0.5**5 / 5)) <= result.error


def test_a_rare_kink_is_found():
    def F(z, t):
        return np.maximum(t - 3.5, 0) + z[:, 0] / 30

    truth = stats.norm.pdf(3.5) - 3.5 * stats.norm.sf(3.5)
    rules = [(mq.MonteCarlo(LINE, seed),) * 2 for seed in range(10)]
    results = [mq.nested_integrate(F, lambda u, z: (u + z)[..., 0], *pair, atol=1e-4) for pair in rules]
    assert sum(abs(result.value - truth) > result.error for result in results) <= 1


@pytest.mark.parametrize("rule", [mq.MonteCarlo, mq.Sobol, gauss])
def test_budget_keeps_the_best_result(rule):
    with pytest.warns(mq.AccuracyWarning, match="max_evaluations=3,000 "):
        result = solve(MAXIMUM, rule, rule, atol=1e-9, max_evaluations=3000)
    assert not result.converged and result.evaluations <= 3000
    assert abs(result.value - MAXIMUM.value) <= result.error < 0.2
    assert "NOT converged" in str(result)


@pytest.mark.parametrize(
    ("outer", "inner"), [(mq.MonteCarlo,) * 2, (mq.Sobol,) * 2, (gauss, mq.Sobol), (gauss,) * 2]
)
def test_interrupt_keeps_the_best_result(outer, inner):
    sizes = []

    def phi(u, z):
        sizes.append(len(z) * u.shape[1])
        if sum(sizes) > (3000 if inner is gauss else 10**7):
            raise KeyboardInterrupt
        return MAXIMUM.phi(u, z)

    with pytest.warns(mq.AccuracyWarning, match="interrupted"):
        result = mq.nested_integrate(
            MAXIMUM.F, phi, outer(LINE, 0), inner(LINE, 0), atol=3e-5, max_evaluations=1e12
        )
    assert not result.converged
    assert abs(result.value - MAXIMUM.value) <= result.error < 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mq.integrate(lambda x: x[:, 0], mq.MonteCarlo(LINE, 0), rtol=1e-6), "far past.*needs atol"),
        (lambda: mq.integrate(lambda x: abs(x[:, 0]), gauss(LINE), atol=1e-12), "no finer level"),
        (lambda: mq.integrate(lambda x: np.exp(x[:, 0]), gauss(UNIT), atol=1e-30), "rounding"),
    ],
)
def test_warnings(call, message):
    with pytest.warns(mq.AccuracyWarning, match=message) as caught:
        call()
    assert caught[0].filename == __file__


def test_heavy_tails_are_mostly_noticed():
    assert coverage.trial(coverage.PROBLEMS["heavy tails"], "MC", "MC", 20, atol=0.1)["warned"] >= 0.7


def test_step_problem_has_its_value():
    problem = mq.problems.loss_probability()
    result = solve(problem, mq.Sobol, mq.Sobol, atol=1e-3)
    assert abs(result.value - problem.value) <= result.error


@pytest.mark.parametrize("rule", [mq.MonteCarlo, mq.Sobol, gauss])
def test_nan_is_never_converged(rule):
    with pytest.raises(ValueError, match="F is not finite"):
        mq.nested_integrate(lambda z, t: t * np.nan, SQUARE.phi, rule(UNIT, 0), rule(UNIT, 0))
    with pytest.raises(ValueError, match="f is not finite"):
        mq.integrate(lambda x: x * np.nan, rule(UNIT, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"J": 5, "atol": 1e-3}, "not both"),
        ({"sigma": 1}, "give J too"),
        ({"atol": 0}, "must be positive"),
        ({"rtol": -1}, "rtol must be non-negative"),
        ({"max_evaluations": 10}, "more than the limit of 10"),
        ({"inner": lambda measure, seed: gauss(measure).at(3)}, "lone Quadrature"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        solve(LOG, **options)


def test_a_budget_that_ends_just_after_refining_keeps_the_better_run(monkeypatch):
    shortfalls, solve = [], run.Run.solve

    def recording(self, *arguments, **keywords):
        try:
            return solve(self, *arguments, **keywords)
        finally:
            shortfalls.extend([self.shortfall()] if self.is_started else [])

    monkeypatch.setattr(run.Run, "solve", recording)
    p, last_was_worse = mq.problems.partial_information(), 0
    for budget in np.geomspace(1e5, 1e7, 25).round():
        shortfalls.clear()
        rules = mq.Product(p.outer), mq.MonteCarlo(p.inner, 0)
        with pytest.warns(mq.AccuracyWarning):
            result = mq.nested_integrate(p.F, p.phi, *rules, atol=1e-3, max_evaluations=budget)
        assert result.error == pytest.approx(1e-3 * min(shortfalls))
        last_was_worse += shortfalls[-1] > min(shortfalls)
    assert last_was_worse
