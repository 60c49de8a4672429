"""One suite over every rule."""

import itertools
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import mlquad as mq

BOX, NORMAL, EXPONENTIAL = mq.Uniform(2), mq.Normal(2), mq.Exponential(2)
POINT_SETS = (mq.MonteCarlo, mq.Sobol, mq.Halton, mq.Lattice, mq.LatinHypercube)
FAMILIES = {
    BOX: ("gauss", "clenshaw-curtis", "patterson", "trapezoid", "gauss-log", "gauss-erf"),
    NORMAL: ("gauss", "genz-keister", "patterson"),
    EXPONENTIAL: ("gauss",),
}


def first_coordinate(x):
    return x[:, 0]


def catalogue(seed):
    for measure, families in FAMILIES.items():
        yield from (kind(measure, seed) for kind in (*POINT_SETS, mq.Frolov))
        yield from (kind(measure, family) for kind in (mq.Smolyak, mq.Product) for family in families)
    yield from (mq.Antithetic(kind(NORMAL, seed)) for kind in POINT_SETS)
    yield mq.Sobol(BOX, seed, order=2)
    yield mq.Sobol(mq.Independent(stats.beta(2, 2), stats.expon()), seed)
    yield mq.Smolyak(NORMAL, anisotropy=[1, 1.5])
    yield mq.Smolyak(BOX, anisotropy=[2, 1])
    yield mq.Product(NORMAL, prune=1e-12)
    yield mq.OptimalWeights(mq.MonteCarlo(BOX, seed))
    yield mq.ImportanceSampling(mq.Sobol(mq.Normal(2, cov=1.3), seed), NORMAL)
    yield mq.ImportanceSampling(mq.MonteCarlo(mq.Normal(2, cov=1.3), seed), NORMAL)
    yield mq.ControlVariates(mq.MonteCarlo(BOX, seed), first_coordinate, 0.5)
    yield mq.ControlVariates(
        mq.ImportanceSampling(mq.Antithetic(mq.Sobol(mq.Normal(2, cov=1.3), seed)), NORMAL),
        first_coordinate,
        0,
    )
    yield mq.Sample(np.random.default_rng(0).random((500, 2)), seed=seed)
    yield mq.Monomial(mq.Normal(3))


RULES = list(catalogue(0))
every_rule = pytest.mark.parametrize("rule", RULES, ids=repr)


def levels(rule, most=7):
    return range(1, min(rule.max_level or most, most) + 1)


@every_rule
def test_levels_are_finite_read_only_and_growing(rule):
    members = [rule.at(level) for level in levels(rule)]
    for q in members:
        assert q.nodes.shape == (len(q), rule.dim) and np.isfinite(q.nodes).all()
        assert not q.nodes.flags.writeable and not q.weights.flags.writeable
        assert isinstance(rule, mq.ImportanceSampling) or q.weights.sum() == pytest.approx(1, abs=1e-11)
    assert all(len(fine) >= 1.45 * len(coarse) for coarse, fine in itertools.pairwise(members))
    if isinstance(rule, (*POINT_SETS, mq.Antithetic)):
        assert [len(q) for q in members] == [2**level for level in levels(rule)]
    with pytest.raises(AttributeError, match="immutable"):
        rule.rate = 9
    with pytest.raises(ValueError, match="level"):
        rule.at(0)


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule.nested], ids=repr)
def test_nesting(rule):
    for coarse, fine in itertools.pairwise(map(rule.at, levels(rule))):
        assert set(map(tuple, coarse.nodes)) <= set(map(tuple, fine.nodes))


@pytest.mark.parametrize(
    ("rule", "again", "other"), list(zip(RULES, catalogue(0), catalogue(1), strict=True)), ids=repr
)
def test_seeding_and_pickling(rule, again, other):
    q = rule.at(3)
    for twin in (rule, again, pickle.loads(pickle.dumps(rule))):
        assert_array_equal(twin.at(3).nodes, q.nodes)
        assert_array_equal(twin.at(3).weights, q.weights)
    assert np.array_equal(other.at(3).nodes, q.nodes) != rule.random
    assert not pickle.loads(pickle.dumps(q)).nodes.flags.writeable


@pytest.mark.parametrize(
    "rule", [rule for rule in RULES if not isinstance(rule, mq.Sample | mq.Monomial)], ids=repr
)
def test_works_alone_and_on_either_side(rule):
    def f(x):
        return 2 + np.cos(x[..., 0] / 3 + x[..., 1] / 4)

    truth = mq.integrate(f, mq.Sobol(rule.measure, 0), 18).value
    other, atol = mq.Product(mq.Uniform(1)), 5e-3
    for result in (
        mq.integrate(f, rule, atol=atol),
        mq.nested_integrate(
            lambda z, t: 3 * t**2 * f(z), lambda u, z: 2 * u[..., 0] / 3**0.5, rule, other, atol=atol
        ),
        mq.nested_integrate(lambda z, t: t**0.5, lambda u, z: f(u) * truth, other, rule, atol=atol),
    ):
        assert abs(result.value - truth) < 1.5 * atol


@pytest.mark.parametrize(("outer", "inner"), list(zip(RULES, catalogue(1), strict=True)), ids=repr)
def test_a_fixed_index_set_is_the_literal_double_sum(outer, inner):
    def f(x):
        return 2 + np.cos(x[..., 0] / 3 + x[..., 1] / 4)

    def differences(rule, top):
        return np.diff([q.weights @ f(q.nodes) for q in map(rule.at, range(1, top + 1))], prepend=0)

    J = min(outer.max_level or 5, 5) + 1
    expected = sum(
        left * right
        for i, left in enumerate(differences(outer, J - 1), start=1)
        for right in differences(inner, J - i)
    )
    fixed = mq.nested_integrate(lambda z, t: t, lambda u, z: f(u) * f(z), outer, inner, J, 1)
    assert fixed.value == pytest.approx(expected, rel=1e-12)
    assert fixed.levels["cost"].sum() == fixed.evaluations


MOMENTS = {
    mq.Uniform: lambda k: 1 / (k + 1),
    mq.Normal: lambda k: 0 if k % 2 else math.prod(range(1, k, 2)),
    mq.Exponential: math.factorial,
}


def worst_monomial(q, kind, degree):
    """The largest error over all monomials of exactly this degree, relative to the terms summed."""
    errors = []
    for picks in itertools.combinations_with_replacement(range(q.dim), degree):
        powers = np.bincount(picks, minlength=q.dim) if picks else np.zeros(q.dim, dtype=int)
        terms = q.weights * (q.nodes**powers).prod(axis=1)
        exact = math.prod(MOMENTS[kind](int(k)) for k in powers)
        errors.append(abs(terms.sum() - exact) / max(np.abs(terms).sum(), exact, 1e-300))
    return max(errors)


@pytest.mark.parametrize("dim", [1, 2, 4])
@pytest.mark.parametrize(
    "build", [mq.Smolyak, mq.Product, lambda m, f: mq.Smolyak(m, f, anisotropy=np.linspace(1, 1.7, m.dim))]
)
@pytest.mark.parametrize(
    ("kind", "family"),
    [(kind, "gauss") for kind in MOMENTS]
    + [(mq.Uniform, "clenshaw-curtis"), (mq.Uniform, "patterson"), (mq.Normal, "genz-keister")],
)
def test_polynomial_exactness(kind, family, build, dim):
    rule = build(kind(dim), family)
    for degree in {1: range(52), 2: range(24), 4: range(10)}[dim]:
        q = rule.exact_to(degree)
        assert max(worst_monomial(q, kind, k) for k in range(max(degree - 2, 0), degree + 1)) < 1e-12
        if 0 < degree < 8 and len(smaller := rule.exact_to(degree - 1)) < len(q):
            assert worst_monomial(smaller, kind, degree) > 1e-9


@pytest.mark.parametrize("variant", ["left", "right"])
@pytest.mark.parametrize("dim", [1, 2, 3, 4, 5, 8])
def test_monomial_exactness(dim, variant):
    for degree, size in [(3, 2 * dim), (5, 2 * dim**2 + 1), (11, {3: 151, 4: 417, 5: 983}.get(dim))]:
        if size:
            q = mq.Monomial(mq.Normal(dim), variant).exact_to(degree)
            assert len(q) == size
            assert max(worst_monomial(q, mq.Normal, k) for k in range(degree + 1)) < 1e-13


@pytest.mark.parametrize(
    ("family", "variable", "kind"),
    [("gauss-log", lambda x: -np.log(x), mq.Exponential), ("gauss-erf", special.ndtri, mq.Normal)],
)
def test_generalised_gauss_is_exact_in_its_variable(family, variable, kind):
    q = mq.Smolyak(BOX, family).exact_to(9)
    assert (
        max(worst_monomial(mq.Quadrature(variable(q.nodes), q.weights), kind, k) for k in range(10)) < 1e-10
    )
    line = mq.Product(mq.Uniform(1), family).exact_to(43)
    assert line.weights @ line.nodes[:, 0] ** -0.5 == pytest.approx(2, abs=1e-7)


def fitted_rate(build, f, value, span, seeds):
    members = [[build(seed).at(level) for level in span] for seed in range(seeds)]
    errors = np.array([[q.weights @ f(q.nodes) - value for q in row] for row in members])
    return -np.polyfit(np.log([len(q) for q in members[0]]), np.log((errors**2).mean(axis=0)) / 2, 1)[0]


@pytest.mark.parametrize(
    ("build", "span", "slack"),
    [
        (lambda seed: mq.MonteCarlo(BOX, seed), range(4, 13), (-0.07, 0.07)),
        (lambda seed: mq.LatinHypercube(BOX, seed), range(7, 13), (-0.07, 0.1)),
        (lambda seed: mq.Antithetic(mq.MonteCarlo(BOX, seed)), range(4, 13), (-0.07, 0.07)),
        (lambda seed: mq.Halton(BOX, seed), range(4, 13), (-0.15, 0.15)),
        (lambda seed: mq.Lattice(BOX, seed), range(6, 14), (-0.15, 0.15)),
        # Scrambling adds half an order, less a factor of (log n)**0.5 that costs 0.09 here (Owen 1997).
        (lambda seed: mq.Sobol(BOX, seed), range(4, 13), (0.41 - 0.15, 0.41 + 0.15)),
        # At higher orders the logarithms can take that half away, but not the declared rate.
        (lambda seed: mq.Sobol(BOX, seed, order=2), range(4, 13), (0, 0.5)),
        (lambda seed: mq.Sobol(mq.Uniform(1), seed, order=3), range(3, 9), (0, 0.5)),
    ],
)
def test_fitted_rate_of_random_rules(build, span, slack):
    rate = fitted_rate(build, lambda x: (x * np.exp(x)).prod(axis=1), 1, span, 100)
    assert slack[0] <= rate - build(0).rate <= slack[1]


def first_order_gram(nodes):
    """The kernel of the mixed Sobolev space of smoothness 1, which integrates to 1 in either argument."""
    x, y = nodes[:, None], nodes[None]
    return (1 + (x - 0.5) * (y - 0.5) + ((x - y) ** 2 - abs(x - y) + 1 / 6) / 2).prod(axis=-1)


def test_optimal_weights_solve_their_linear_system():
    q = mq.OptimalWeights(mq.MonteCarlo(BOX, 0), smoothness=1).at(6)
    solution = np.linalg.solve(first_order_gram(q.nodes), np.ones(64))
    assert_allclose(q.weights, solution / solution.sum(), atol=1e-8)


def test_worst_case_rate_of_optimal_weights():
    """The squared worst error, w' G w - 1, is about the sum of the gaps' cubes over 12, so it falls like n**-2."""
    rules = [mq.OptimalWeights(mq.MonteCarlo(mq.Uniform(1), seed), smoothness=1) for seed in range(40)]
    span = range(5, 8)
    squares = [
        [q.weights @ first_order_gram(q.nodes) @ q.weights - 1 for q in map(rule.at, span)] for rule in rules
    ]
    rate = -np.polyfit(span, np.log2(np.mean(squares, axis=0)) / 2, 1)[0]
    assert rate == pytest.approx(1, abs=0.15)
    assert rate >= rules[0].rate


@pytest.mark.parametrize(
    ("rule", "span"),
    [
        *((mq.Product(BOX, family), range(3, 7)) for family in ("trapezoid", "clenshaw-curtis", "patterson")),
        *((mq.Smolyak(BOX, family), range(4, 11)) for family in ("clenshaw-curtis", "patterson", "gauss")),
        (mq.Smolyak(mq.Uniform(1), "trapezoid"), range(3, 11)),
        (mq.Product(BOX), range(4, 12)),
        (mq.Frolov(BOX, 0), range(3, 10)),
    ],
    ids=repr,
)
def test_grids_reach_their_rate_on_a_smooth_integrand(rule, span):
    rate = fitted_rate(lambda seed: rule, lambda x: (3.5 * x**2.5).prod(axis=1), 1, span, 1)
    assert rate >= 0.95 * rule.rate
    if getattr(rule, "family", None) == "trapezoid":
        assert rate <= 1.25 * rule.rate


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mq.Product(mq.Normal(20)).exact_to(9), "95,367,431,640,625 nodes"),
        (lambda: mq.Smolyak(mq.Normal(100)).exact_to(13), r"\d nodes, too many"),
        (lambda: mq.Smolyak(NORMAL).at(90), r"e\+\d+ nodes, too many"),
        (lambda: mq.MonteCarlo(NORMAL).at(40), "1,099,511,627,776 nodes"),
        (lambda: mq.Monomial(mq.Normal(2000)).at(2), "8,000,001 nodes"),
        (lambda: mq.Lattice(NORMAL).at(21), "last level.*20"),
        (lambda: mq.Frolov(NORMAL).at(40), "last level"),
        (lambda: mq.Frolov(mq.Normal(11)), "2 to 10"),
        (lambda: mq.Product(NORMAL, "genz-keister").exact_to(53), "which is 51.*gauss"),
        (lambda: mq.Product(NORMAL, "genz-keister").at(9), "last level"),
        (lambda: mq.Smolyak(BOX, "trapezoid").exact_to(2), "which is 1"),
        (lambda: mq.Monomial(mq.Normal(6)).exact_to(7), "which is 5. Smolyak"),
        (lambda: mq.Monomial(BOX), "needs a Normal"),
        (lambda: mq.Smolyak(BOX, "genz-keister"), "does not fit.*'patterson'"),
        (lambda: mq.Smolyak(NORMAL, "clenshaw-curtis"), "does not fit.*'genz-keister'"),
        (lambda: mq.Smolyak(NORMAL, "patterson").exact_to(3), "exact for no polynomial"),
        (lambda: mq.Smolyak(BOX, "simpson"), "must be one of"),
        (lambda: mq.Sobol(BOX).exact_to(3), "no polynomial exactness"),
        (lambda: mq.Sobol(BOX, seed=-1), "seed must be at least 0"),
        (lambda: mq.Antithetic(mq.Smolyak(BOX)), "Antithetic needs"),
        (lambda: mq.ImportanceSampling(mq.Sobol(BOX), NORMAL), "does not cover"),
        (lambda: mq.ControlVariates(mq.Sobol(BOX), np.sin, 0.4).at(1), r"expected \(32, 1\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_point_on_the_boundary_stays_finite():
    from mlquad.support.streams import BITS, to_unit

    ends = to_unit(np.array([0, 2**BITS - 1], dtype=np.uint64))
    assert_allclose(mq.Normal(1).from_cube(ends[:, None])[:, 0], [-8.2095, 8.2095], atol=1e-4)
