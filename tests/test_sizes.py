"""What is too large is refused at once, with its size and the limit. What is within the limits works."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlquad as mq
from mlquad.estimation.results import storage

SAVED = Path(__file__).parent / "data" / "fit-format-1.json"

# Each expression, with its size and its limit.
REFUSED = {
    "mq.Normal(10**6)": (10**6, 100_000),
    "mq.Uniform(10**10)": (10**10, 2**26),
    "mq.Exponential(10**10)": (10**10, 2**26),
    "mq.Normal(10**5).cov": (10**5, 25_000),
    "mq.Normal(10**5, cov=np.broadcast_to(1.0, (10**5, 10**5)))": (10**5, 25_000),
    "mq.Halton(mq.Normal(10**4))": (10**4, 5000),
    "mq.Lattice(mq.Normal(10**4))": (10**4, 9125),
    "mq.Sobol(mq.Normal(20_000), order=2)": (40_000, 21_201),
    "mq.Product(mq.Uniform(10**6))": (10**6, 100_000),
    "mq.Smolyak(mq.Uniform(10**6))": (10**6, 100_000),
    "mq.Monomial(mq.Normal(10**5)).at(1)": (200_000, 1342),
    "mq.integrate(lambda x: x[:, 0], mq.Smolyak(mq.Normal(1000)), atol=0.1)": (1000, 250),
    "probit(60)": (60, 50),
    "probit(30_000, constants=True)": (30_000, 50),
    "mq.normal_cdf(np.zeros(30_000), np.broadcast_to(1.0, (30_000, 30_000)))": (30_000, 10_000),
    "mq.normal_cdf(np.zeros((10**5, 100)), np.eye(100))": (10**9, 2**27),
    "mq.normal_cdf(np.zeros(100), np.broadcast_to(np.eye(100), (10**5, 100, 100)))": (10**9, 2**27),
    "load(b'[' * 10**6)": (10**6, 100),
    """load(('{"a":' * 5000 + '1' + '}' * 5000).encode('utf-16'))""": (5000, 100),
    "load(b'{', padded_to=5 * 10**9)": (5 * 10**9, 2**28),
}
ACCEPTED = [
    "mq.MonteCarlo(mq.Normal(10**5, mean=1, cov=2)).at(3)",
    "mq.MonteCarlo(mq.Uniform(10**7)).at(1)",
    "mq.Sobol(mq.Normal(21_201)).at(2)",
    "probit(50)",
    "probit(60, available='offered')",
]
PROGRAM = """
import json, resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import numpy as np
import mlquad as mq
mq.MultinomialProbit, mq.normal_cdf, mq.load_fit  # Imports are not part of the time.

def probit(alternatives, **options):
    data = mq.simulate_choices({"x": 1.0}, people=4, cases=1, alternatives=alternatives, seed=0)
    data["offered"] = (data["alt"] < 40) | (data["choice"] == 1)
    return mq.MultinomialProbit("choice ~ x", data, case="case", alternative="alt", **options)

def load(content, padded_to=None):
    with open(sys.argv[1], "wb") as file:
        file.write(content)
        file.truncate(padded_to)
    return mq.load_fit(sys.argv[1])

outcomes = {}
for expression in sys.argv[2:]:
    start = time.process_time()
    try:
        eval(expression)
        message = None
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
    outcomes[expression] = message, time.process_time() - start
print(json.dumps(outcomes))
"""


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """Each expression's error and seconds, from one process with 4 GB of address space."""
    file = tmp_path_factory.mktemp("sizes") / "fit.json"
    command = [sys.executable, "-c", PROGRAM, str(file), *REFUSED, *ACCEPTED]
    # Every thread of BLAS reserves address space.
    variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.run(command, env=variables, stdout=subprocess.PIPE, check=True).stdout
    file.unlink()
    return json.loads(printed)


@pytest.mark.parametrize("expression", REFUSED)
def test_refused(expression, outcomes):
    message, seconds = outcomes[expression]
    assert message.startswith("ValueError") and "limit" in message and seconds < 5
    assert all(f"{number:,}" in message for number in REFUSED[expression])


@pytest.mark.parametrize("expression", ACCEPTED)
def test_accepted(expression, outcomes):
    assert outcomes[expression][0] is None


def test_variances_act_as_their_diagonal_matrix():
    variances, cube = np.array([0.5, 2, 9]), np.random.default_rng(0).random((4, 5, 3))
    short, full = mq.Normal(3, 1, variances), mq.Normal(3, 1, np.diag(variances))
    assert short.is_same_as(full) and np.array_equal(short.cov, full.cov) and not short.cov.flags.writeable
    for method in ("from_cube", "to_cube", "log_density"):
        assert_allclose(getattr(short, method)(cube), getattr(full, method)(cube), rtol=1e-14)
    with pytest.raises(ValueError, match="not positive definite"):
        mq.Normal(2, cov=[1, 0])


def test_large_measures_are_compared_to_their_last_coordinate():
    assert mq.Normal(2000).is_same_as(mq.Normal(2000, cov=1))
    assert not mq.Normal(2000).is_same_as(mq.Normal(2000, cov=[1] * 1999 + [2]))


def test_depth_counts_only_brackets_outside_strings(tmp_path):
    document = json.loads(SAVED.read_text())
    document["notes"] = ["\\", "[" * 500, '"' + "{" * 500]
    document["specification"]["deep"] = json.loads("[" * 98 + "]" * 98)
    (tmp_path / "fit.json").write_text(json.dumps(document))
    mq.load_fit(tmp_path / "fit.json").save(tmp_path / "fit.json")
    document["specification"]["deep"] = [document["specification"]["deep"]]
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="depth reaches 101, but the limit is 100"):
        mq.load_fit(tmp_path / "fit.json")


def test_a_pipe_is_read_only_up_to_the_limit(monkeypatch):
    monkeypatch.setattr(storage, "MAX_BYTES", 100)
    reader, writer = os.pipe()
    with open(reader), open(writer, "wb", buffering=0) as pipe:
        pipe.write(b" " * 200)
        with pytest.raises(ValueError, match="the limit is 100"):
            mq.load_fit(f"/dev/fd/{reader}")


def test_saving_more_than_can_be_loaded_warns(tmp_path, monkeypatch):
    fit = mq.load_fit(SAVED)
    monkeypatch.setattr(storage, "MAX_BYTES", 100)
    with pytest.warns(UserWarning, match="load_fit reads at most 100"):
        fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["format"] == storage.FORMAT
