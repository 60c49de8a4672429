import math
import threading

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mlquad as mq
from mlquad.levels import user_calls
from mlquad.solver.blocks import integrand

BOX = mq.Uniform(2)


class Trapezoid(mq.Rule):
    """A user's nested rule that lists its nodes from left to right, not in order of appearance."""

    nested, rate = True, 2.0

    def at(self, level):
        x = np.linspace(0, 1, 2**level + 1)
        weights = np.r_[0.5, np.ones(2**level - 1), 0.5] / 2**level
        return mq.Quadrature(np.c_[x, 1 - x], weights)


RULES = {
    "monte carlo": lambda seed: mq.MonteCarlo(BOX, seed),
    "sobol": lambda seed: mq.Sobol(mq.Normal(2, cov=0.1), seed),
    "shifted": lambda seed: mq.Sobol(BOX, seed).starting_at(3),
    "sample": lambda seed: mq.Sample(np.random.default_rng(seed).random((11, 2)), np.arange(11), seed),
    "optimal": lambda seed: mq.OptimalWeights(mq.MonteCarlo(BOX, seed), smoothness=1),
    "gauss grid": lambda seed: mq.Smolyak(BOX, "gauss"),
    "nested grid": lambda seed: mq.Smolyak(BOX, "clenshaw-curtis"),
    "gauss product": lambda seed: mq.Product(mq.Normal(2, cov=0.1)),
    "nested product": lambda seed: mq.Product(BOX, "clenshaw-curtis"),
    "user": lambda seed: Trapezoid(),
}
NESTED = [name for name, build in RULES.items() if build(0).nested]


def phi(u, z):
    return np.stack([np.exp(u[..., 0] * z[..., 1]), 2 + np.sin(u[..., 1] + z[..., 0])], axis=-1)


def F(z, t):
    return np.c_[np.log(t[:, 0]) * z[:, 0], t[:, 0] / t[:, 1], t[:, 1] ** 2]


def double_sum(outer, inner, pairs):
    """Gilch's (6.6), term by term and node by node."""

    def tensor(i, j):
        if i == 0 or j == 0:
            return 0
        q, r = outer.at(i), inner.at(j)
        return sum(
            w * F(z[None], (r.weights @ phi(r.nodes, z))[None])[0]
            for z, w in zip(q.nodes, q.weights, strict=True)
        )

    return sum(tensor(i, j) - tensor(i - 1, j) - tensor(i, j - 1) + tensor(i - 1, j - 1) for i, j in pairs)


@given(
    names=st.tuples(*[st.sampled_from(list(RULES))] * 2),
    J=st.one_of(st.integers(2, 7), st.floats(2, 7)),
    sigma=st.one_of(st.sampled_from([1, 2**0.5, 0.5**0.5]), st.floats(0.6, 1.6)),
    index_set=st.sampled_from(["sparse", "full"]),
    log=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_equals_the_literal_double_sum(names, J, sigma, index_set, log, seed):
    norm = sum if index_set == "sparse" else max
    pairs = [(i, j) for i in range(1, 20) for j in range(1, 20) if norm([sigma * i, j / sigma]) <= J + 1e-10]
    assume(pairs and max(map(max, pairs)) <= 7)
    outer, inner = RULES[names[0]](seed), RULES[names[1]](seed + 1)
    functions = (lambda z, t: F(z, np.exp(t)), lambda u, z: np.log(phi(u, z))) if log else (F, phi)
    result = mq.nested_integrate(*functions, outer, inner, J, sigma, index_set=index_set, log=log)
    assert_allclose(result.value, double_sum(outer, inner, pairs), rtol=1e-10, atol=1e-11)
    assert_allclose(result.levels["mean"].sum(), result.value)
    assert result.levels["cost"].sum() == result.evaluations


def recorder():
    pairs = []

    def recording(u, z):
        pairs.extend(map(tuple, np.concatenate(np.broadcast_arrays(u, z), axis=-1).reshape(-1, 4)))
        return 1 + u[..., 0] ** 2 * z[..., 0] ** 2

    return recording, pairs


@pytest.mark.parametrize("outer", RULES)
@pytest.mark.parametrize("inner", RULES)
def test_evaluations_are_counted_and_nested_rules_repeat_none(outer, inner):
    recording, pairs = recorder()
    result = mq.nested_integrate(lambda z, t: t, recording, RULES[outer](0), RULES[inner](1), 6, 1)
    assert result.evaluations == len(pairs)
    if outer in NESTED and inner in NESTED:
        assert len(set(pairs)) == len(pairs)


def test_default_sigma_is_optimal():
    outer, inner = mq.MonteCarlo(BOX, 0), mq.Sobol(BOX, 1)
    for holder in (1, 0.25):
        chosen = mq.nested_integrate(F, phi, outer, inner, 9, holder=holder)
        assert_allclose(
            chosen.value, mq.nested_integrate(F, phi, outer, inner, 9, math.sqrt(0.5 / holder)).value
        )


@pytest.mark.parametrize("name", ["monte carlo", "sobol", "optimal", "shifted"])
def test_one_seed_on_both_sides_gives_independent_nodes(name):
    recording, pairs = recorder()
    rule = RULES[name](0)
    rule.at(3)
    mq.nested_integrate(lambda z, t: t, recording, rule, rule, 3, index_set="full")
    assert not {pair[:2] for pair in pairs} & {pair[2:] for pair in pairs}


@pytest.mark.parametrize("log", [False, True])
def test_block_size_and_threads_do_not_change_the_answer(monkeypatch, log):
    def solve():
        return mq.nested_integrate(F, phi, mq.MonteCarlo(BOX, 0), mq.Sobol(BOX, 0), 14, 1, log=log).value

    expected = solve()
    monkeypatch.setattr(user_calls, "BLOCK", 100)
    monkeypatch.setattr(integrand, "TASK", 1000)
    for threads in "13":
        monkeypatch.setenv("MLQUAD_NUM_THREADS", threads)
        assert_allclose(solve(), expected, rtol=1e-12)


def test_blocks_are_bounded_and_spread_over_threads(monkeypatch):
    monkeypatch.setenv("MLQUAD_NUM_THREADS", "2")
    sizes, threads = [], set()

    def watching(u, z):
        sizes.append(u.shape[1] * len(z))
        threads.add(threading.get_ident())
        return u[..., 0] * z[..., 0]

    mq.nested_integrate(lambda z, t: t, watching, mq.Sobol(BOX, 0), mq.Sobol(BOX, 1), 21)
    assert max(sizes) <= user_calls.BLOCK
    assert len(threads - {threading.get_ident()}) == 2


def test_log_space_survives_underflow():
    inner = mq.Sobol(mq.Normal(1), 0)
    result = mq.nested_integrate(
        lambda z, t: t, lambda u, z: -5000 * (1 + u[..., 0] ** 2), mq.Sample([0.0]), inner, 16, 1, log=True
    )
    assert result.value == pytest.approx(-5000 - math.log(10001) / 2, abs=1e-4)


@pytest.mark.parametrize(
    ("function", "expected"),
    [(lambda u, z: 2.0, 2), (lambda u, z: u[..., 0], 0.5), (lambda u, z: z[..., 0] > -1, 1)],
)
def test_phi_may_return_anything_that_broadcasts(function, expected):
    assert mq.nested_integrate(
        lambda z, t: t, function, mq.Product(BOX), mq.Product(BOX), 5
    ).value == pytest.approx(expected)


def test_interrupt_keeps_the_finished_outer_levels(monkeypatch):
    monkeypatch.setenv("MLQUAD_NUM_THREADS", "1")

    def interrupted(u, z):
        if len(z) == 32:
            raise KeyboardInterrupt
        return phi(u, z)

    outer, inner = mq.MonteCarlo(BOX, 0), mq.MonteCarlo(BOX, 1)
    with pytest.warns(mq.AccuracyWarning, match="interrupted"):
        result = mq.nested_integrate(F, interrupted, outer, inner, 8)
    assert not result.converged
    assert_allclose(
        result.value, double_sum(outer, inner, [(i, j) for i in range(1, 6) for j in range(1, 9 - i)])
    )


def identity(z, t):
    return t


def product(u, z):
    return u[..., 0] * z[..., 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phi": lambda u, z: np.ones((4, 7))}, r"phi returned shape \(4, 7\), but expected .*\(3, 5\)"),
        ({"phi": lambda u, z: z[:, 0, 0], "J": 1, "index_set": "full"}, r"phi returned shape \(3,\)"),
        ({"phi": lambda u, z: None}, "phi must return real numbers, got None"),
        ({"phi": lambda u, z: 1j * product(u, z)}, "complex"),
        ({"F": lambda z, t: t.sum()}, r"F returned shape \(\), but expected \(2,\)"),
        ({"F": lambda z, t: z[:, :1] * t}, r"F returned shape \(2, 2\)"),
        (
            {"phi": lambda u, z: np.where(z[..., 0] > 0.5, np.nan, 1)},
            r"phi is not finite \(nan\) at z=\[0.[5-9].*level",
        ),
        ({"phi": lambda u, z: np.nan, "log": True}, "phi is not finite"),
        ({"phi": lambda u, z: np.exp(1e4 * u[..., 0])}, "log=True"),
        ({"F": lambda z, t: np.log(t - 9)}, r"F is not finite \(nan\) at z=.*inner level \d"),
        ({"F": lambda z, t: np.log(t), "phi": lambda u, z: -1}, "inner value is negative"),
        ({"F": lambda z, t: np.log(t), "phi": lambda u, z: 0}, "inner sum is zero"),
        (
            {"inner": mq.Quadrature([[0, 0], [1, 1]], [2, -1]), "phi": lambda u, z: u[..., 0], "log": True},
            "negative weights",
        ),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": np.nan}, "sigma must be positive"),
        ({"holder": -1}, "holder must be positive"),
        ({"J": 1.5}, "index set empty.*at least 2"),
        ({"J": 40}, "needs 21,990,232,555,520 evaluations"),
        ({"J": 900}, r"needs \d.\de\+273 evaluations"),
        ({"J": 1e12}, "far past any limit"),
        ({"J": 60, "inner": mq.Smolyak(BOX)}, "evaluations, more than the limit"),
        ({"J": 60, "inner": Trapezoid()}, "evaluations, more than the limit"),
        ({"max_evaluations": 100}, "needs 192 evaluations, more than the limit of 100"),
        ({"index_set": "dense"}, "'sparse', 'full'"),
        ({"outer": BOX}, r"mq.Sobol\(mq.Uniform\(2\)\)"),
    ],
)
def test_bad_input(changes, message):
    arguments = {
        "F": identity,
        "phi": product,
        "outer": mq.Sobol(BOX, 0),
        "inner": mq.Sobol(BOX, 1),
        "J": 6,
        "sigma": 1,
    }
    with pytest.raises((ValueError, TypeError), match=message):
        mq.nested_integrate(**(arguments | changes))


@pytest.mark.parametrize("name", RULES)
def test_integrate_is_the_weighted_sum(name):
    rule = RULES[name](0)
    result, q = mq.integrate(np.sin, rule, 4), rule.at(4)
    assert_allclose(result.value, q.weights @ np.sin(q.nodes), atol=1e-14)
    assert result.evaluations == len(q)
