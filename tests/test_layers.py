import ast
import subprocess
import sys
from pathlib import Path

import mlquad as mq

LAYERS = [
    "support",
    "measures",
    "rules",
    "solver",
    "estimation",
    "models",
    "problems",
    "reading",
    "plots",
    "demo",
    "cli",
]
PACKAGE = Path(mq.__file__).parent


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        for module in imported_modules(path):
            package, target, *_ = [*module.split("."), "plots"]  # The bare package reaches every public name.
            if package == "mlquad" and target != "__version__":
                assert LAYERS.index(target) <= LAYERS.index(layer), f"{path} imports {module}"


def test_solver_knows_no_particular_rule():
    for path in (PACKAGE / "solver").glob("*.py"):
        for module in imported_modules(path):
            assert not module.startswith("mlquad.rules.") or module.startswith("mlquad.rules.base."), path


def test_import_loads_nothing_heavy():
    code = "import sys, mlquad; mlquad.MonteCarlo(mlquad.Normal(1)).at(3); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numba", "qmcpy", "pandas", "matplotlib"} & set(loaded)


def test_every_public_name_has_a_docstring():
    assert all(getattr(mq, name).__doc__ for name in mq.__all__)
