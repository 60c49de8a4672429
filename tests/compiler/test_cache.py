"""No state of the cache breaks a kernel. Each `doubler()` is a new dispatcher, which knows only what is on disk."""

import multiprocessing
import os
import resource
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from mlquad.compiler.kernels import kernel

# Small stand-ins for the models that share one kernel.
SIGNATURES = [np.array([1.5]), np.array([3])]


def doubler():
    def double(x):
        return 2 * x[0]

    return kernel(double)


def cache_hits(*arrays):
    double = doubler()
    assert [double(x) for x in arrays] == [2 * x[0] for x in arrays]
    return sum(double.stats.cache_hits.values())


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def flipped(content, position):
    return content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :]


DAMAGE = {
    "empty": lambda content, other: b"",
    "truncated": lambda content, other: content[: len(content) // 2],
    "flipped checksum": lambda content, other: flipped(content, 3),
    "flipped code": lambda content, other: flipped(content, content.index(b"\x7fELF") + 100),
    "another signature's": lambda content, other: other,
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_file_is_replaced(kind, folder):
    assert cache_hits(*SIGNATURES) == 0
    first, second = files(folder)
    first.write_bytes(DAMAGE[kind](first.read_bytes(), second.read_bytes()))
    assert cache_hits(*SIGNATURES) == 1
    assert cache_hits(*SIGNATURES) == 2


def test_a_file_from_another_numba_is_replaced(folder, monkeypatch):
    cache_hits(SIGNATURES[0])
    monkeypatch.setattr(numba, "__version__", "0.0")
    assert [cache_hits(SIGNATURES[0]), cache_hits(SIGNATURES[0]), len(files(folder))] == [0, 1, 1]


def test_a_file_that_can_be_neither_read_nor_replaced(folder):
    cache_hits(SIGNATURES[0])
    [path] = files(folder)
    path.unlink()
    path.mkdir()  # Permissions would not stop root.
    assert cache_hits(SIGNATURES[0]) == 0 and files(folder) == []


def test_no_writable_folder(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "makedirs", refuse)
    assert cache_hits(SIGNATURES[0]) == 0


def in_processes(*jobs):
    """Forked, since a new interpreter could not import this file by name."""
    processes = [multiprocessing.get_context("fork").Process(target=job) for job in jobs]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0] * len(jobs)


def test_a_full_disk_leaves_nothing_behind(folder):
    def on_a_full_disk():
        sys.dont_write_bytecode = True  # Python itself would leave truncated files.
        resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))
        cache_hits(*SIGNATURES)

    in_processes(on_a_full_disk)
    assert files(folder) == []
    assert [cache_hits(*SIGNATURES), cache_hits(*SIGNATURES)] == [0, 2]


@pytest.mark.parametrize("pair", [(0, 1), (0, 0)], ids=["different signatures", "the same"])
def test_two_processes_that_save_at_once(pair, folder):
    barrier = multiprocessing.get_context("fork").Barrier(2)
    arrays = [SIGNATURES[k] for k in pair]

    def race(x):
        replace = Path.replace
        met = []
        Path.replace = lambda draft, target: (met.append(barrier.wait(60)), replace(draft, target))
        assert cache_hits(x) == 0 and met

    in_processes(lambda: race(arrays[0]), lambda: race(arrays[1]))
    assert cache_hits(*arrays) == len(files(folder)) == len(set(pair))


def run(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True, check=False
    )
    return done.stdout.split(), done.stderr


def test_a_later_process_finds_the_librarys_kernel(folder):
    code = (
        "import numpy as np; from mlquad.compiler import quantiles as q;"
        "print(q.overwrite_with_quantiles(np.full(16, 0.5))[0] == 0, len(q._in_place.stats.cache_hits))"
    )
    assert [run(code)[0], run(code)[0]] == [["True", "0"], ["True", "1"]]


def test_without_the_compiler_integrals_work_and_a_fit_names_the_variable():
    code = """
import mlquad as mq
print(round(mq.integrate(lambda x: x[:, 0] ** 2, mq.MonteCarlo(mq.Normal(8), seed=0), 16).value, 1))
print(round(mq.integrate(mq.compiled(lambda x: x[0] ** 2), mq.Product(mq.Normal(1)), 3).value, 9))
data = mq.simulate_choices({"x": 1.0}, people=20, seed=0)
mq.MixedLogit("choice ~ x", data, case="case", alternative="alt").fit()
"""
    printed, error = run(code, NUMBA_DISABLE_JIT="1")
    assert printed == ["1.0", "1.0"]
    assert error.splitlines()[-1].startswith("RuntimeError") and "NUMBA_DISABLE_JIT" in error.splitlines()[-1]
