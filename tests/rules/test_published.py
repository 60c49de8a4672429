"""The rules against the papers' tables and against other packages."""

import itertools
import math

import chaospy
import mpmath
import numpy as np
import pyblp
import pytest
from numpy.testing import assert_allclose

import mlquad as mq
from mlquad.rules.polynomial.tables import tables
from mlquad.rules.random import frolov
from tools import generate_tables

pyblp.options.verbose = False

# Heiss and Winschel (2008), Table 1, for degrees 3, 5, 7 and 9. Their Gaussian column counts repeated nodes.
KP_COUNTS = {1: [3, 3, 7, 7], 5: [11, 51, 151, 391], 10: [21, 201, 1201, 5281], 20: [41, 801, 10001, 90561]}


@pytest.mark.parametrize("dim", KP_COUNTS)
def test_heiss_winschel_counts(dim):
    assert [len(mq.Smolyak(mq.Uniform(dim), "patterson").exact_to(k)) for k in (3, 5, 7, 9)] == KP_COUNTS[dim]


def test_merged_gauss_and_genz_keister_counts():
    assert [len(mq.Smolyak(mq.Normal(5), "gauss").exact_to(k)) for k in (3, 5, 7, 9)] == [11, 61, 241, 781]
    assert [len(mq.Smolyak(mq.Normal(5)).exact_to(k)) for k in range(3, 14, 2)] == [
        11,
        51,
        151,
        401,
        993,
        2033,
    ]
    assert len(mq.Smolyak(mq.Normal(20)).exact_to(9)) == 90_601


# Skrainka and Judd (2011), Table 1: GH 3^5, 5^5 and 7^5, the sparse grid, and 11-1. Zero stands for rounding noise.
# Three rows have the exponents that their sparse-grid entry, minus the whole moment, implies; our copy garbles them.
MONOMIAL_ERRORS = {
    (6,): [-6, 0, 0, 0, 0],
    (0, 6, 0, 4): [-18, 0, 0, 0, 0],
    (10,): [-8.6e2, -1.2e2, 0, 0, 0],
    (12,): [-1e4, -3.7e3, 0, 0, -7.2e2],
    (14,): [-1.3e5, -8.1e4, -5e3, 0, -3.1e4],
    (16,): [-2e6, -1.6e6, -2.9e5, -3.4e4, -8.9e5],
    (6, 6, 4, 2, 2): [-4.3e2, 0, 0, -4.3e2, 1.6e5],
    (8, 6, 4, 2, 2): [-4e3, 0, 0, -4e3, 1.8e6],
    (10, 10, 6, 4, 2): [-4e7, -9.6e6, 0, -4e7, 3e11],
    (16, 12, 4, 4, 2): [-1.9e11, -1.6e11, -2.7e10, -1.9e11, 4e14],
}


@pytest.mark.parametrize("variant", ["left", "right"])
@pytest.mark.parametrize("powers", MONOMIAL_ERRORS)
def test_skrainka_judd_errors(powers, variant):
    normal = mq.Normal(5)
    rules = [
        *(mq.Product(normal).exact_to(k) for k in (5, 9, 13)),
        mq.Smolyak(normal).exact_to(11),
        mq.Monomial(normal, variant).exact_to(11),
    ]
    exact = math.prod(math.prod(range(1, k, 2)) for k in powers)
    errors = [q.weights @ (q.nodes[:, : len(powers)] ** powers).prod(axis=1) - exact for q in rules]
    assert_allclose(errors, MONOMIAL_ERRORS[powers], rtol=0.05, atol=1e-6)


def assert_same_rule(q, nodes, weights, atol=1e-12):
    def merged(nodes, weights):
        points, ids = np.unique(np.round(nodes, 7) + 0.0, axis=0, return_inverse=True)
        masses = np.bincount(ids.ravel(), np.ravel(weights))
        return points, masses

    for ours, theirs in zip(merged(q.nodes, q.weights), merged(nodes, weights), strict=True):
        assert_allclose(ours, theirs, atol=atol)


@pytest.mark.parametrize(("dim", "size"), [(1, 4), (1, 9), (1, 16), (1, 17), (1, 25), (2, 7), (3, 4), (5, 5)])
@pytest.mark.parametrize(
    ("name", "kind", "family"),
    [
        ("product", mq.Product, "gauss"),
        ("grid", mq.Smolyak, "gauss"),
        ("nested_grid", mq.Smolyak, "genz-keister"),
        ("nested_product", mq.Product, "genz-keister"),
    ],
)
def test_agrees_with_pyblp(name, kind, family, dim, size):
    theirs = pyblp.build_integration(pyblp.Integration(name, size), dim)
    assert_same_rule(kind(mq.Normal(dim), family).exact_to(2 * size - 1), theirs.nodes, theirs.weights)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            lambda: mq.Product(mq.Uniform(1), "patterson").exact_to(383),
            lambda: chaospy.quadrature.patterson(7, (0, 1)),
        ),
        (
            lambda: mq.Product(mq.Uniform(1), "patterson").exact_to(23),
            lambda: chaospy.quadrature.patterson(3, (0, 1)),
        ),
        (
            lambda: mq.Product(mq.Uniform(1), "clenshaw-curtis").exact_to(33),
            lambda: chaospy.quadrature.clenshaw_curtis(32),
        ),
        (lambda: mq.Product(mq.Uniform(1)).exact_to(19), lambda: chaospy.quadrature.legendre(9, 0, 1)),
        (lambda: mq.Product(mq.Exponential(1)).exact_to(19), lambda: chaospy.quadrature.laguerre(9)),
        (
            lambda: mq.Smolyak(mq.Uniform(3), "clenshaw-curtis").at(4),
            lambda: chaospy.generate_quadrature(
                3, chaospy.Iid(chaospy.Uniform(), 3), rule="clenshaw_curtis", sparse=True, growth=True
            ),
        ),
    ],
)
def test_agrees_with_chaospy(ours, theirs):
    nodes, weights = theirs()
    assert_same_rule(ours(), nodes.T, weights)


def test_tables_are_what_the_generator_makes():
    with mpmath.workdps(generate_tables.DIGITS):
        assert generate_tables.genz_keister() == tables()["genz-keister"]
        assert generate_tables.patterson(4)["weights"] == tables()["patterson"]["weights"][:5]
        assert generate_tables.stroud_11(3, "left") == tables()["stroud-11-left-3"]
    # Stroud's table gives the centre's weight for the density exp(-x'x).
    assert tables()["stroud-11-left-5"][0]["weight"] * math.pi**2.5 == pytest.approx(
        2558.85269311763, rel=1e-12
    )


def test_pyblp_accepts_exported_agents():
    products = pyblp.data.NEVO_PRODUCTS_LOCATION
    products = np.genfromtxt(products, delimiter=",", names=True, dtype=None, encoding="utf-8")[:240]
    formulations = pyblp.Formulation("1 + prices"), pyblp.Formulation("0 + prices + sugar")
    agents = mq.Product(mq.Normal(2)).exact_to(5).to_frame(products["market_ids"])
    ours = pyblp.Problem(formulations, products, agent_data=agents)
    theirs = pyblp.Problem(formulations, products, integration=pyblp.Integration("product", 3))
    assert_allclose(ours.agents.weights, theirs.agents.weights)
    assert_allclose(ours.agents.nodes, theirs.agents.nodes, atol=1e-14)


@pytest.mark.parametrize("dim", range(2, 11))
def test_frolov_lattice_is_admissible_and_complete(dim):
    roots = frolov.algebraic_roots(dim)
    assert_allclose(np.poly(roots), np.round(np.poly(roots)), atol=1e-9)
    anchor = np.random.default_rng(0).random(dim)
    points = frolov.points_in_cube(dim, 4096, anchor)
    assert len(points) == pytest.approx(4096, rel=0.03)
    # Differences of lattice points have a whole, non-zero algebraic norm.
    norms = np.abs((points[1:] - points[0]).prod(axis=1)) * 4096 * abs(np.linalg.det(np.vander(roots)))
    assert norms.min() > 0.999
    assert_allclose(norms, np.round(norms), rtol=1e-6)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_frolov_enumeration_equals_brute_force(dim):
    anchor, basis = np.full(dim, 0.3), frolov._basis(dim) / 200 ** (1 / dim)
    reach = int(np.abs(np.linalg.inv(basis)).sum(axis=1).max())
    every = anchor + np.array(list(itertools.product(range(-reach, reach + 1), repeat=dim))) @ basis.T
    inside = every[((every > 0) & (every < 1)).all(axis=1)]
    assert_allclose(
        np.sort(frolov.points_in_cube(dim, 200, anchor), axis=0), np.sort(inside, axis=0), atol=1e-12
    )
