import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlquad.support.packing import pack

ENTRIES = 6000
REGULAR = {
    "numbers": np.arange(ENTRIES),
    "starts": np.arange(ENTRIES) * -3 + 7,
    "weights": np.ones(ENTRIES),
    "offsets": np.zeros((ENTRIES // 3, 3)),
    "negative zeros": np.full(ENTRIES, -0.0),
    "missing": np.full(ENTRIES, np.nan),
}
IRREGULAR = {
    "floats in steps": np.arange(ENTRIES) / 10,
    "zeros of both signs": np.r_[np.zeros(ENTRIES), -0.0],
    "by columns": np.asfortranarray(np.arange(ENTRIES).reshape(-1, 3)),
    "strided": np.arange(ENTRIES)[::2],
    "short integers": np.arange(ENTRIES, dtype=np.int16),
    "big-endian": np.arange(ENTRIES, dtype=">i8"),
    "wrapping round": np.arange(ENTRIES) * 2**62,
    "empty": np.empty((0, 3)),
}


def assert_comes_back(array):
    found = pickle.loads(pack({"array": array}))["array"]
    assert (found.shape, found.dtype, found.tobytes()) == (array.shape, array.dtype, array.tobytes())
    assert found.flags.writeable


@pytest.mark.parametrize("name", REGULAR | IRREGULAR)
def test_every_bit_comes_back(name):
    assert_comes_back((REGULAR | IRREGULAR)[name])


@pytest.mark.parametrize("name", REGULAR)
def test_equal_steps_take_no_room(name):
    assert len(pack(REGULAR[name])) < 400


@given(st.sampled_from(sorted(REGULAR)), st.integers(0, ENTRIES - 1))
def test_one_odd_entry_is_kept(name, place):
    array = REGULAR[name].copy()
    array.flat[place] = 12345
    assert_comes_back(array)


def test_local_functions_and_masks_travel():
    masked = np.ma.masked_array(np.ones(100), np.arange(100) == 3)
    assert pickle.loads(pack(lambda: masked))().count() == 99
