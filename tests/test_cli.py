import re
import subprocess
import sys

import pytest


def mlquad(*arguments, cwd):
    command = [sys.executable, "-m", "mlquad", *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)


def test_demo(tmp_path):
    run = mlquad("demo", cwd=tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    rates = [float(rate) for rate in re.findall(r" (-0\.\d\d)$", run.stdout, flags=re.MULTILINE)]
    assert rates[1] < rates[0] and rates[3] < rates[2]
    assert float(re.search(r"choices: (\S+)", run.stdout)[1]) == pytest.approx(-186.86, abs=0.01)
    assert (tmp_path / "mlquad-demo.png").read_bytes().startswith(b"\x89PNG")


def test_error_is_one_message(tmp_path):
    run = mlquad("demo", "--output", "missing/plot.png", cwd=tmp_path)
    assert run.returncode == 1
    assert run.stderr == "error: cannot write missing/plot.png: the folder missing does not exist\n"
