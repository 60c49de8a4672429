import subprocess
import sys
from pathlib import Path

from experiments.common import Run

ROOT = Path(__file__).parents[1]


def test_quick_run_writes_a_table_and_a_figure_for_each(tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", "experiments", "--quick", "--output", tmp_path],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    names = [line.split(":")[0] for line in run.stdout.splitlines()]
    assert len(names) >= 9
    assert all(list(tmp_path.glob(f"{name}*.csv")) and list(tmp_path.glob(f"{name}*.png")) for name in names)


def test_an_interrupted_run_keeps_its_finished_parts(tmp_path):
    measured = []

    def measure(case):
        measured.append(case)
        if measured == [0, 1, 2]:
            raise KeyboardInterrupt
        return [{"square": case**2}]

    run = Run("study", tmp_path, False, "source")
    try:
        run.table(measure, range(4))
    except KeyboardInterrupt:
        table = run.table(measure, range(4))
    assert measured == [0, 1, 2, 2, 3] and list(table["square"]) == [0, 1, 4, 9]
