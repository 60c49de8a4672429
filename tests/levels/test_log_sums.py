"""Sums in log space against mpmath, whose exponents cannot overflow, and scipy."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from mlquad.levels.log_sums import ScaledSum, log_sum, log_sum_and_shares, segment_sums

seeds = st.integers(0, 10**6)
offsets = st.sampled_from([-1e5, -800, 0, 800, 1e5])
spreads = st.sampled_from([0.1, 10, 2000])


def random_logs(seed, offset, spread):
    return offset + spread * np.random.default_rng(seed).normal(size=(3, 12))


@given(seeds, offsets, spreads)
def test_signed_sum_equals_mpmath(seed, offset, spread):
    logs = random_logs(seed, offset, spread)
    factors = np.random.default_rng(seed + 1).normal(size=12)
    with mpmath.workdps(40):
        for row, total, shift in zip(logs, *log_sum(logs, factors), strict=True):
            terms = [mpmath.exp(log) * factor for log, factor in zip(row, factors, strict=True)]
            assert abs(mpmath.exp(shift) * total - sum(terms)) <= 1e-14 * sum(map(abs, terms))


@given(seeds, offsets, spreads, st.sets(st.integers(1, 11)), st.booleans())
def test_each_segment_equals_scipy(seed, offset, spread, cuts, is_weighted):
    logs = random_logs(seed, offset, spread)
    factors = np.linspace(0.1, 2, 12) if is_weighted else None
    pieces = np.split(logs + np.log(factors) if is_weighted else logs, sorted(cuts), axis=-1)
    expected = np.transpose([special.logsumexp(piece, axis=-1) for piece in pieces])
    sums = segment_sums(logs, factors, np.array([0, *sorted(cuts)]))
    assert_allclose(sums.result(), expected, rtol=1e-14, atol=1e-13)


@given(seeds, offsets, spreads, st.integers(1, 11))
def test_parts_add_up_to_the_whole(seed, offset, spread, cut):
    logs = random_logs(seed, offset, spread)
    whole = log_sum(logs[:, :cut]).plus(log_sum(logs[:, cut:]))
    assert_allclose(whole.result(), special.logsumexp(logs, axis=-1), rtol=1e-14, atol=1e-13)


@given(seeds, offsets, spreads)
def test_shares_are_the_softmax(seed, offset, spread):
    logs = random_logs(seed, offset, spread)
    total, shares = log_sum_and_shares(logs)
    assert_allclose(total, special.logsumexp(logs, axis=-1), rtol=1e-14, atol=1e-13)
    assert_allclose(shares, special.softmax(logs, axis=-1), atol=1e-15)


def test_a_negative_factor_has_a_negative_share():
    total, shares = log_sum_and_shares(np.log([3.0, 1.0]), np.array([1.0, -1.0]))
    assert_allclose([total, *shares], [np.log(2), 1.5, -0.5])


def test_zero_and_negative_sums():
    nothing = log_sum(np.full(3, -np.inf))
    assert nothing.plus(log_sum(np.array([-900.0]))).result() == pytest.approx(-900)
    with np.errstate(divide="ignore", invalid="ignore"):
        assert nothing.plus(nothing).result() == -np.inf
        assert_array_equal(segment_sums(np.array([-np.inf, 5]), None, np.arange(2)).result(), [-np.inf, 5])
        assert np.isnan(log_sum(np.zeros(2), np.array([1.0, -2.0])).result())


def test_outside_log_space_sums_are_plain():
    assert ScaledSum(np.array(2.0)).plus(ScaledSum(np.array(-5.0))).result() == -3
