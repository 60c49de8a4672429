"""Market shares, and their inversion for the mean utilities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mlquad.models.blp import shares


@given(
    seed=st.integers(0, 10**6),
    spread=st.sampled_from([0.1, 3, 10, 30]),
    level=st.sampled_from([-30, -5, 0, 5]),
)
def test_inversion_recovers_the_shares(seed, spread, level):
    rng = np.random.default_rng(seed)
    mu, weights = spread * rng.normal(size=(3, 6, 2)) @ rng.normal(size=(3, 2, 50)), np.full((3, 50), 0.02)
    observed = np.exp(level + rng.normal(size=(3, 6)))
    observed /= 1 + observed.sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        delta, _ = shares.invert(observed, mu, weights)
    assert_allclose(shares.probabilities(delta, mu)[0].mean(axis=-1), observed, rtol=1e-9)


def test_shares_do_not_overflow():
    inside, outside = shares.probabilities(
        np.array([[2000.0, 2000.0]]), np.array([[[0, -5000.0], [0, -5000.0]]])
    )
    assert_allclose([*inside[0, 0], *outside[0]], [0.5, 0, 0, 1])


@pytest.mark.parametrize(
    ("weights", "cause"), [([0.5, 0.5], "too dispersed"), ([-0.1, 1.1], "negative weights")]
)
def test_a_stalled_inversion_names_its_likely_cause(weights, cause, monkeypatch):
    monkeypatch.setattr(shares, "_MOST_ITERATIONS", 1)
    with pytest.raises(shares.InversionError, match=f"within 1 iterations.*{cause}"):
        shares.invert(np.array([[0.3]]), np.array([[[0.0, 1.0]]]), np.array([weights]))
