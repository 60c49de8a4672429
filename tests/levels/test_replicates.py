"""Bounds from replicates against scipy's Student intervals and Welch's test."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from mlquad.levels import replicates

NOMINAL = 0.984
seeds = st.integers(0, 10**6)


@given(seeds, st.integers(2, 40), st.sampled_from([0, 1]))
def test_bound_on_a_mean_is_students_interval(seed, count, axis):
    values = np.random.default_rng(seed).lognormal(size=(count, count + 1))
    deviations = values - values.mean(axis=axis, keepdims=True)
    interval = stats.ttest_1samp(values, 0, axis=axis).confidence_interval(NOMINAL)
    assert_allclose(replicates.variance_of_mean(deviations, axis), stats.sem(values, axis=axis) ** 2)
    assert_allclose(replicates.bound_on_mean(deviations, axis), (interval.high - interval.low) / 2)


@given(seeds, st.integers(2, 30), st.integers(2, 30), st.floats(-6, 6))
def test_bound_on_a_sum_is_welchs_interval(seed, left_count, right_count, log_ratio):
    rng = np.random.default_rng(seed)
    left = rng.normal(size=left_count)
    right = rng.normal(size=right_count) * np.exp(log_ratio)
    interval = stats.ttest_ind(left, right, equal_var=False).confidence_interval(NOMINAL)
    variances = np.array([stats.sem(left), stats.sem(right)]) ** 2
    bound = replicates.bound_on_sum(variances, np.array([left_count, right_count]) - 1)
    assert bound == pytest.approx((interval.high - interval.low) / 2)


def test_a_well_known_standard_error_takes_the_normal_quantile():
    quantile = stats.norm.interval(NOMINAL)[1]
    assert_allclose([replicates.KNOWN_QUANTILE, replicates.noise_bound(1, 1e9)], quantile, rtol=1e-6)


def test_no_spread_gives_a_bound_of_zero():
    assert replicates.bound_on_mean(np.zeros(4), 0) == 0
    assert (replicates.bound_on_sum(np.zeros((3, 2)), 7) == 0).all()


def test_a_sum_of_unequal_errors_is_covered_at_the_nominal_level():
    values = np.random.default_rng(0).normal(size=(3, 20000, 8)) * np.array([3, 1, 0.1])[:, None, None]
    bounds = replicates.bound_on_sum(stats.sem(values, axis=2) ** 2, 7)
    assert np.mean(abs(values.mean(axis=2).sum(axis=0)) <= bounds) == pytest.approx(NOMINAL, abs=0.004)
