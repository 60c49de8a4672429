"""Generated code against NumPy and mpmath: values, gradients and Hessians."""

import itertools

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from mlquad.compiler.tracing.blocks import TracedLoop
from mlquad.compiler.tracing.derivatives import differentiate
from mlquad.compiler.tracing.graph import Graph
from mlquad.compiler.tracing.trace import MOST_TRACED, Argument, trace, variables

ONE_ARGUMENT = {
    "exp": (np.exp, mpmath.exp),
    "expm1": (np.expm1, mpmath.expm1),
    "log": (np.log, mpmath.log),
    "log1p": (np.log1p, mpmath.log1p),
    "sqrt": (np.sqrt, mpmath.sqrt),
    "tanh": (np.tanh, mpmath.tanh),
    "sin": (np.sin, mpmath.sin),
    "cos": (np.cos, mpmath.cos),
    "abs": (np.abs, abs),
    "cube": (lambda x: x**3, lambda x: x**3),
    "inverse square": (lambda x: x**-2, lambda x: x**-2),
    "expit": (special.expit, lambda x: 1 / (1 + mpmath.exp(-x))),
    "log_expit": (special.log_expit, lambda x: -mpmath.log1p(mpmath.exp(-x))),
    "ndtr": (special.ndtr, mpmath.ncdf),
    "log_ndtr": (
        special.log_ndtr,
        lambda x: mpmath.log1p(-mpmath.ncdf(-x)) if x > 0 else mpmath.log(mpmath.ncdf(x)),
    ),
    "erf": (special.erf, mpmath.erf),
    "gammaln": (special.gammaln, mpmath.loggamma),
}
TWO_ARGUMENTS = {
    "add": (np.add, lambda x, y: x + y),
    "subtract": (np.subtract, lambda x, y: x - y),
    "multiply": (np.multiply, lambda x, y: x * y),
    "divide": (np.divide, lambda x, y: x / y),
    "power": (np.power, lambda x, y: x**y),
    "maximum": (np.maximum, max),
    "minimum": (np.minimum, min),
    "logaddexp": (np.logaddexp, lambda x, y: mpmath.log(mpmath.exp(x) + mpmath.exp(y))),
    "logsumexp": (
        lambda x, y: special.logsumexp(np.array([x, y, x - y])),
        lambda x, y: mpmath.log(mpmath.exp(x) + mpmath.exp(y) + mpmath.exp(x - y)),
    ),
    "where": (lambda x, y: np.where(x > 0.3, x * y, y), lambda x, y: x * y if x > 0.3 else y),
    "comparison": (lambda x, y: (x < y) * x, lambda x, y: (x < y) * x),
}
FUNCTIONS = ONE_ARGUMENT | TWO_ARGUMENTS
NEEDS_POSITIVE = {"log", "log1p", "sqrt", "gammaln", "power"}
EXPRESSIONS = st.recursive(
    st.sampled_from([0, 1, 0, 1, 0.7, -1.9]),
    lambda parts: (
        st.tuples(st.sampled_from(list(ONE_ARGUMENT)), parts)
        | st.tuples(st.sampled_from(list(TWO_ARGUMENTS)), parts, parts)
    ),
    max_leaves=7,
).filter(lambda tree: isinstance(tree, tuple))


def evaluated(tree, u, library):
    """A whole number is a coordinate of u. `library` is 0 for NumPy and 1 for mpmath."""
    if not isinstance(tree, tuple):
        return u[tree] if isinstance(tree, int) else tree
    first, *others = (evaluated(part, u, library) for part in tree[1:])
    if tree[0] in NEEDS_POSITIVE:
        first = first * first + 0.25
    return FUNCTIONS[tree[0]][library](first, *others)


def generated(function, points):
    """The value, the gradient and the Hessian's lower triangle, at each row of `points`."""
    points = np.array(points, dtype=float)
    dim = points.shape[1]
    graph = Graph(MOST_TRACED)
    arguments = [Argument("u", dim)]
    value = trace(graph, function, arguments).outputs.item()
    gradient, hessian = differentiate(value, variables(graph, "u", dim))
    zero = graph.lift(0)
    outputs = [value, *(gradient.get(k, zero) for k in range(dim))]
    outputs += [hessian.get((k, j), zero) for k in range(dim) for j in range(k + 1)]
    return TracedLoop(np.array(outputs), arguments)(points[None], np.zeros((1, 1)), np.zeros(1))[0]


@given(EXPRESSIONS, st.integers(0, 2**32 - 1))
def test_random_expressions(tree, seed):
    point = np.random.default_rng(seed).normal(size=2) * 1.5
    with np.errstate(all="ignore"):
        in_numpy = float(evaluated(tree, point, 0))
        nearby = float(evaluated(tree, point * (1 + 1e-13), 0))
    # No program in doubles can match where rounding the inputs changes the value.
    assume(abs(in_numpy) < 1e8 and abs(nearby - in_numpy) <= 1e-10 * (abs(in_numpy) + 1e-3))
    with mpmath.workdps(60):
        orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
        exact = [
            float(mpmath.diff(lambda *u: evaluated(tree, u, 1), point.tolist(), order)) for order in orders
        ]
    (found,) = generated(lambda u: evaluated(tree, u, 0), [point])
    assert found[0] == pytest.approx(in_numpy, rel=1e-10, abs=1e-13)
    assert_allclose(found, exact, rtol=1e-9, atol=1e-11 * (1 + max(map(abs, exact))))


@given(st.sampled_from([np.multiply, np.divide, np.add]), st.integers(0, 2**32 - 1))
def test_hessians_of_low_rank(combine, seed):
    """These are formed from outer products."""
    rng = np.random.default_rng(seed)
    loadings, point = rng.normal(size=(3, 5)), rng.normal(size=5)

    def function(u, exp=np.exp, log=np.log):
        terms = [exp(sum(a * x for a, x in zip(row, u, strict=True))) for row in loadings.tolist()]
        return combine(log(sum(terms)), 1 + terms[0]) * u[1]

    steps = np.eye(5, dtype=int)
    orders = [steps[k] + steps[j] for k in range(5) for j in range(k + 1)]
    with mpmath.workdps(40):
        exact = [
            float(mpmath.diff(lambda *u: function(u, mpmath.exp, mpmath.log), point.tolist(), order.tolist()))
            for order in orders
        ]
    assert_allclose(generated(function, [point])[0, 6:], exact, atol=1e-10 * max(map(abs, exact)))


TAILS = [1e-300, 1e-18, 1e-7, 0.49, 0.51, 3.0, 9.0, 26.0, 37.0, 300.0, 700.0]


@pytest.mark.parametrize("name", ONE_ARGUMENT)
def test_tails_keep_their_relative_accuracy(name):
    ours, theirs = ONE_ARGUMENT[name]
    points = TAILS[1:] if name in NEEDS_POSITIVE else [*TAILS[1:], *(-x for x in TAILS[1:])]
    if name.startswith("log_"):
        points += [-1e4, -1e9]
    found = generated(lambda u: ours(u[0]), np.array(points)[:, None])
    with mpmath.workdps(60 if name == "gammaln" else 400):
        exact = [[float(mpmath.diff(theirs, x, order)) for order in range(3)] for x in points]
    # A second derivative that passes through zero is known to the rounding of the first.
    floor = np.outer(abs(found[:, 1]), [0, 0, 4e-16]) + 1e-290
    assert (abs(found - exact) <= 2e-10 * np.abs(exact) + floor).all()


SPECIAL = [-np.inf, -1e308, -800.0, -2.5, -1.0, -0.0, 0.0, 5e-324, 1e-310, 1.0, 800.0, 1e308, np.inf, np.nan]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_special_values_are_numpys(name):
    function = FUNCTIONS[name][0]
    points = list(itertools.product(SPECIAL, repeat=1 if name in ONE_ARGUMENT else 2))
    if name == "gammaln":  # scipy's is wrong at these, and ours is 4e-15 at its roots.
        points = [point for point in points if point[0] not in (-np.inf, 5e-324, 1e-310, 1.0)]
    with np.errstate(all="ignore"):
        expected = [function(*np.array(point)) for point in points]
    assert_allclose(generated(lambda u: function(*u), points)[:, 0], expected, rtol=1e-12, atol=1e-307)


@pytest.mark.parametrize(
    "untaken",
    [
        lambda x: np.log(-x),
        lambda x: np.sqrt(x - 2),
        lambda x: 1 / (x - 2),
        lambda x: np.exp(1e3 * x),
        lambda x: x * -np.inf,
        lambda x: (-x) ** x**0.5,
    ],
)
def test_the_branch_not_taken_spoils_nothing(untaken):
    (found,) = generated(lambda u: np.where(u[0] > 1, u[0] ** 3, untaken(u[0])) ** 2, [[2.0]])
    assert found.tolist() == [64, 192, 480]


def test_an_unavailable_alternative_has_no_share_and_no_derivative():
    def with_gap(u):
        return special.logsumexp(
            np.where(np.array([1, 0, 1, 1]), np.array([u[0], u[1], u[0] * u[1], 0]), -np.inf)
        )

    without = generated(lambda u: np.log(np.exp(u[0]) + np.exp(u[0] * u[1]) + 1), [[0.3, -2.0]])
    assert_allclose(generated(with_gap, [[0.3, -2.0]]), without, rtol=1e-13)
