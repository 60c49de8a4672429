"""The sum over a staircase's corners against the double sum that it replaces."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlquad.levels.telescoping import Corner, corners, outer_difference

seeds = st.integers(0, 10**6)
staircases = st.lists(st.integers(1, 6), min_size=1, max_size=6).map(lambda depths: sorted(depths)[::-1])


def double_sum(table, depths):
    """`table[i, j]` is Q_i g_j, and is zero where either level is."""
    return sum(
        table[i, j] - table[i - 1, j] - table[i, j - 1] + table[i - 1, j - 1]
        for j, depth in enumerate(depths, start=1)
        for i in range(1, depth + 1)
    )


@given(seeds, staircases)
def test_both_forms_equal_the_double_sum(seed, depths):
    table = np.pad(np.random.default_rng(seed).integers(-(10**9), 10**9, (6, 6)), (1, 0))
    found = corners(depths)
    by_inner = sum(table[each.outer, each.inner] - table[each.outer, each.coarser_inner] for each in found)
    by_outer = sum(table[each.outer, each.inner] - table[each.coarser_outer, each.inner] for each in found)
    assert by_inner == by_outer == double_sum(table, depths)
    assert len(found) == len(set(depths))


@given(seeds, staircases)
def test_differences_of_weights_give_the_double_sum(seed, depths):
    rng = np.random.default_rng(seed)
    weights = {level: rng.dirichlet(np.ones(2**level)) for level in range(1, 7)}
    values = rng.normal(size=(6, 64))
    table = np.pad([values[:, : len(each)] @ each for each in weights.values()], (1, 0))
    total = sum(
        outer_difference(corner, weights.get) @ values[corner.inner - 1, : 2**corner.outer]
        for corner in corners(depths)
    )
    assert total == pytest.approx(double_sum(table, depths), abs=1e-12)
    assert [each.sum() for each in weights.values()] == pytest.approx([1] * 6), "the rule's weights changed"


def test_corners_run_from_the_coarsest_inner_level():
    assert corners([4, 4, 2, 1, 1]) == [Corner(4, 2, 2, 0), Corner(2, 3, 1, 2), Corner(1, 5, 0, 3)]
    assert corners([3, 3, 3]) == [Corner(3, 3, 0, 0)]
