import subprocess
import sys
import warnings

import pytest

from mlquad.cli.commands import main


@pytest.fixture
def mlquad(capsys, monkeypatch, tmp_path):
    """Runs the command's entry point in `tmp_path`, without the seconds that a new process takes."""

    def show(message, category, filename, lineno, file=None, line=None):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))

    def run(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["mlquad", *map(str, arguments)])
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        capsys.readouterr()
        with warnings.catch_warnings(), pytest.raises(SystemExit) as ending:
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = show
            main()
        return subprocess.CompletedProcess(sys.argv, ending.value.code or 0, *capsys.readouterr())

    return run
