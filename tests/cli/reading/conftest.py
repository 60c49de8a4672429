import pytest

from mlquad.cli.reading.request import TableRequest
from mlquad.cli.reading.table import read_table


@pytest.fixture(scope="session")
def read_file():
    """`read_file(path, x="value")` gives the table and its notes."""

    def read(path, decimal=None, **roles):
        request = TableRequest(roles, decimal=decimal)
        return read_table(path, request), " ".join(request.notices)

    return read
