import math

import numpy as np
import pytest

import mlquad as mq

RULE = mq.Sobol(mq.Normal(1), seed=0)


def log(z, t):
    return np.log(t)


@pytest.mark.parametrize("work", [{"atol": 1e-2}, {"J": 8}], ids=str)
@pytest.mark.parametrize(
    "phi",
    [
        lambda u, z: np.exp(u[:, 0] * z[:, 0]),
        lambda u, z: np.exp(u[..., 0] * z[0]),
        lambda u, z: np.exp(u[:, 0] * z[..., 0] + u[..., 0]),
        lambda u, z: np.exp(-np.sum(u**2) * z[..., 0] ** 2 / 100),
        lambda u, z: np.exp(u.sum(axis=1) * z[:, 0] / 100),
    ],
)
def test_the_wrong_axis_is_refused(phi, work):
    with pytest.raises(ValueError, match=r"u\[\.\.\., 0\]"):
        mq.nested_integrate(log, phi, RULE, RULE, **work)


def test_so_are_sums_over_a_block_in_F_and_f():
    with pytest.raises(ValueError, match="F's value in a row"):
        mq.nested_integrate(lambda z, t: t * np.linalg.norm(z), lambda u, z: (u + z)[..., 0], RULE, RULE)
    with pytest.raises(ValueError, match="axis=1"):
        mq.integrate(lambda x: x[:, 0] / np.linalg.norm(x), RULE)


@pytest.mark.parametrize(
    "phi", [lambda u, z: math.exp(u[..., 0]), lambda u, z: 1 if u > z else 2, lambda u, z: max(u[..., 0], 1)]
)
def test_code_for_one_point_is_refused_with_the_remedy(phi):
    with pytest.raises((TypeError, ValueError), match=r"mq.compiled"):
        mq.nested_integrate(log, phi, RULE, RULE)


def test_right_code_passes_however_it_is_written():
    rng = np.random.default_rng(0)
    for phi, truth in [
        (lambda u, z: z[..., 0] ** 2, 1),
        (lambda u, z: np.exp(u[..., 0] - u.max()) * np.exp(u.max()), np.exp(0.5)),
        (lambda u, z: 1 + (u + z)[..., 0] + rng.normal(size=(len(z), u.shape[1])), 1),
    ]:
        assert mq.nested_integrate(lambda z, t: t, phi, RULE, RULE, atol=2e-2).value == pytest.approx(
            truth, abs=5e-2
        )


def test_a_test_over_the_whole_block_is_refused():
    with pytest.raises(ValueError, match="axis=1"):
        mq.integrate(lambda x: np.exp(x[:, 0]) * np.all(x > 0), mq.Sobol(mq.Normal(2), 0))
