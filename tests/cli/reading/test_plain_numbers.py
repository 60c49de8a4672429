"""The quick reader gives the careful one's table, or leaves the file to it."""

from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlquad.cli.reading import plain_numbers
from mlquad.cli.reading.delimited import read_delimited
from mlquad.cli.reading.request import TableRequest

ROLES = {"id": "id", "x": "value"}
ODD = [
    "",
    "01",
    "+1",
    "1.0",
    "-0",
    "1e3",
    "1-2",
    ".",
    "e",
    "1e999",
    "1,2",
    "1\n",
    "1\r",
    " 1",
    "9" * 19,
    "0" * 25 + "7.5",
]
ODD += ["0.00000000000000000000123", "2020-01-01", '"1"', "1.", ".5"]
NUMBERS = st.one_of(st.integers(0, 30).map(str), st.floats(-1e9, 1e9).map(repr))


@pytest.fixture(autouse=True, scope="module", params=[1, 2**21], ids=["a task a line", "one task"])
def any_size(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLQUAD_NUM_THREADS", "2")
        patch.setattr(plain_numbers, "SMALLEST", 0)
        patch.setattr(plain_numbers, "_TASK_BYTES", request.param)
        yield


def assert_same_if_read(content):
    quick = plain_numbers.read_plain_numbers(content.encode(), TableRequest(ROLES))
    if quick is not None:
        careful = read_delimited(Path("data.csv"), content, TableRequest(ROLES))
        pd.testing.assert_frame_equal(quick, careful, rtol=1e-11, atol=0)
    return quick is not None


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(0, 10**12), NUMBERS), min_size=1, max_size=3),
    st.sampled_from(",\t"),
    st.sampled_from(["\n", "\r\n"]),
    st.booleans(),
)
def test_clean_files_are_read(rows, delimiter, newline, is_closed):
    lines = ['"other",ID,x', "1,1,1", *(f"0.5,{label},{x}" for label, x in rows)]
    assert assert_same_if_read(newline.join(lines).replace(",", delimiter) + newline * is_closed)


@pytest.mark.parametrize("cell", ODD)
def test_an_odd_cell_is_never_read_otherwise(cell):
    for row in (f"{cell},2,3", f"1,{cell},3", f"1,2,{cell}"):
        assert_same_if_read(f"id,x,other\n1,0.5,3\n{row}\n7,0.25,1\n")
    assert not assert_same_if_read(f"id,x,other\n1,0.5\n{cell},1,2,3\n")
