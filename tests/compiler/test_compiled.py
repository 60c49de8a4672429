import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlquad as mq

RULE = mq.Sobol(mq.Normal(2), seed=0)


@mq.compiled
def in_lanes(u, z):
    total = 0.0
    for k in range(u.size):
        total += u[k] * z[k] / 2
    return np.log1p(np.exp(total)) + max(u[0], 0) ** 2


def dot(u, z):
    return (u * z).sum(axis=-1)


@pytest.mark.parametrize(
    ("pointwise", "vectorised"),
    [
        (in_lanes, lambda u, z: np.log1p(np.exp(dot(u, z) / 2)) + np.maximum(u[..., 0], 0) ** 2),
        (lambda u, z: u[0] if u[1] > z[0] else 0.0, lambda u, z: u[..., 0] * (u[..., 1] > z[..., 0])),
        (lambda u, z: np.dot(u, z), dot),
        (lambda u, z: (u[0] * z[0], u[1] * z[1]), lambda u, z: u * z),
        (lambda u, z: u * z, lambda u, z: u * z),
        (lambda u, z: z[0], lambda u, z: z[..., 0]),
    ],
)
def test_compiled_equals_numpy(pointwise, vectorised):
    fused, plain = (
        mq.nested_integrate(lambda z, t: t**2, phi, RULE, RULE, 9)
        for phi in (mq.compiled(pointwise), vectorised)
    )
    assert_allclose(fused.value, plain.value, rtol=1e-12)
    # A plain phi that ignores u is checked on a few more points, for a slip in its indexing.
    assert plain.evaluations - fused.evaluations == (
        16 if vectorised(np.ones((1, 3, 2)), np.ones((1, 1, 2))).size == 1 else 0
    )


def test_survives_pickling():
    twin = pickle.loads(pickle.dumps(in_lanes))
    u, z = RULE.at(3).nodes[None], RULE.at(2).nodes[:, None]
    assert_allclose(twin(u, z)[1, 2], in_lanes(u[0, 2], z[1, 0]))


@pytest.mark.parametrize(
    ("pointwise", "message"),
    [
        (lambda u, z: u[2], "out of bounds"),
        (lambda u, z: object(), "cannot compile"),
        (lambda u, z: np.outer(u, z), r"shape \(2, 2\)"),
    ],
)
def test_bad_pointwise_function(pointwise, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mq.nested_integrate(lambda z, t: t, mq.compiled(pointwise), RULE, RULE, 4)


def test_electricity_log_likelihood(read, references):
    frame, names = read("electricity"), ["pf", "cl", "loc", "wk", "tod", "seas"]
    x, chosen = frame[names].to_numpy(float).reshape(-1, 4, 6), frame["choice"].to_numpy().reshape(-1, 4) == 1
    differences = x[~chosen].reshape(-1, 3, 6) - x[chosen][:, None]
    people = frame["id"].to_numpy()[::4]
    rows = np.zeros((361, 1 + 12 * 18))
    for row, person in zip(rows, np.unique(people), strict=True):
        own = differences[people == person].ravel()
        row[0], row[1 : 1 + len(own)] = len(own) // 18, own

    @mq.compiled
    def likelihood(beta, z):
        probability = 1.0
        for case in range(int(z[0])):
            odds = 1.0
            for other in range(3):
                utility = 0.0
                for k in range(6):
                    utility += z[1 + 18 * case + 6 * other + k] * beta[k]
                odds += np.exp(utility)
            probability /= odds
        return probability

    params = references["exact_mixed_logit"]["electricity"]["params"]
    tastes = mq.Normal(6, [params[name] for name in names], [params[f"sd.{name}"] ** 2 for name in names])
    result = mq.nested_integrate(
        lambda z, t: 361 * np.log(t),
        likelihood,
        mq.Sample(rows, seed=0),
        mq.Sobol(tastes, seed=0),
        17,
        1,
        index_set="full",
    )
    assert result.evaluations == 361 * 2**17
    assert result.value == pytest.approx(-3878.85, abs=2)
