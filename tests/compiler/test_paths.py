"""Which path a compiled function takes, and that each gives Python's numbers."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mlquad as mq
from mlquad.compiler.evaluator import Evaluator
from mlquad.support.named import Names, named

MATRIX = np.array([[1.0, 0.5, 0.0], [-0.3, 2.0, 0.1]])
U = np.random.default_rng(0).normal(size=(1, 21, 3))
Z = np.random.default_rng(1).normal(size=(5, 1, 2))


def helper(x):
    return math.exp(x) / (1 + math.exp(x))


def filled_in_a_loop(u, z):
    parts = np.zeros(3)
    for k in range(3):
        parts[k] = u[k] * z[k % 2]
    parts[1:] += 1
    return parts.cumsum()


def branching(u, z):
    if u[0] > z[0]:
        return np.log(u[0] - z[0])
    return max(u[1], z[1]) if u[2] < 0 else -1.0


def looping(u, z):
    x = 1 + u[0] ** 2
    while x > 0.01:
        x = x / 2
    return x * z[0]


def sorting(u, z):
    return np.sort(u)[1] * z[0]


def calling_scipy(u, z):
    return special.j0(u[0]) * stats.f.cdf(z[0], 3, 4)


def path_of(function):
    evaluator = Evaluator(mq.compiled(function))
    expected = [[function(node, row) for node in U[0]] for row in Z[:, 0]]
    assert_allclose(evaluator(U, Z), expected, rtol=1e-12, atol=1e-15)
    return evaluator.path


@pytest.mark.parametrize(
    "function",
    [
        lambda u, z: z @ MATRIX @ u,
        lambda u, z: (MATRIX * u).sum(axis=1) ** 2 - z,
        lambda u, z: np.stack([u[:2], z]).T.dot(u[1:]).mean(),
        lambda u, z: np.array([u[0], 2, z[-1] > 0]).prod(),
        lambda u, z: special.softmax(np.concatenate([u, z]))[::2],
        lambda u, z: np.clip(u[0], -0.5, z[0] ** 2) + ((u[1] > 0) & (z[1] < 0)),
        lambda u, z: helper(u[0]) + sum(x**2 for x in z),
        filled_in_a_loop,
        branching,
    ],
)
def test_ordinary_numpy_is_traced(function):
    assert "was traced" in path_of(function)


@pytest.mark.parametrize(
    ("function", "cause", "path"),
    [
        (looping, "branches or loops on u", "numba loop"),
        (sorting, "numpy.sort", "numba loop"),
        (calling_scipy, "j0", "plain Python"),
    ],
)
def test_what_cannot_be_traced_still_runs_and_says_why(function, cause, path):
    said = path_of(function)
    assert "was not traced" in said and cause in said and path in said


def test_a_result_says_when_it_fell_back():
    rules = mq.Sobol(mq.Normal(2), seed=0), mq.Sobol(mq.Normal(3), seed=0)
    assert "not traced" in str(mq.nested_integrate(lambda z, t: t, mq.compiled(looping), *rules, J=6))


@pytest.mark.parametrize("is_traced", [True, False])
def test_captured_values_are_the_present_ones(is_traced):
    settings = np.array([1.0])
    rate = 1.0

    def traced(u):
        return rate * settings[0] * u[0] ** 2

    def untraced(u):
        return rate * settings[0] * np.sort(u)[0] ** 2

    function = mq.compiled(traced if is_traced else untraced)
    rule = mq.Product(mq.Normal(1))
    assert mq.integrate(function, rule, 3).value == pytest.approx(1)
    rate = 2.0
    assert mq.integrate(function, rule, 3).value == pytest.approx(2)
    settings[0] = 5
    assert mq.integrate(function, rule, 3).value == pytest.approx(10)


@pytest.mark.parametrize(
    ("name", "methods", "shapes"),
    [
        *((name, "pdf cdf sf", 0) for name in ("norm", "logistic")),
        ("expon", "pdf sf", 0),
        ("weibull_min", "pdf sf", 1),
        ("lognorm", "pdf cdf sf", 1),
        *((name, "pdf", shapes) for name, shapes in [("gamma", 1), ("t", 1), ("beta", 2)]),
    ],
)
def test_continuous_distributions_are_scipys(name, methods, shapes):
    distribution = getattr(stats, name)

    def function(u, z):
        arguments = np.exp(u[1:][:shapes])
        logs = [
            getattr(distribution, f"log{each}")(u[0], *arguments, z[0], scale=z[1] + 1)
            for each in methods.split()
        ]
        return [*logs, distribution(*arguments, scale=2).pdf(u[0])]

    assert "was traced" in path_of(function)


def test_discrete_distributions_are_scipys():
    def function(u, z):
        k = np.floor(2 * z[0] + 1) + 0.5 * (z[1] > 1)
        p = special.expit(u[0]) * 1.1
        return [
            stats.poisson.logpmf(k, u[1] + 1),
            stats.binom.pmf(k, 2, p),
            stats.bernoulli.logpmf(k, p=p),
            stats.nbinom.logpmf(k, np.exp(u[1]), p),
        ]

    assert "was traced" in path_of(function)


def test_numba_takes_names():
    def function(u, z, theta):
        chosen = "a" if u[0] > 0 else "b"
        return np.sort(u)[0] * z["b"] + theta[chosen] + (z[["b", "a"]] * theta).sum() + (2 * z)[:1].sum()

    names = Names(["a", "b"], "z", "column"), Names(["b", "a"], "theta", "parameter")
    evaluator = Evaluator(mq.compiled(function), names)
    theta = np.array([0.5, 2.0])
    expected = [[function(u, named(z, names[0]), named(theta, names[1])) for u in U[0]] for z in Z[:, 0]]
    assert_allclose(evaluator(U, Z, theta), expected)
    assert "numba loop" in evaluator.path
