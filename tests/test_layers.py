"""The structure that docs/architecture.md describes, at every depth of the tree."""

import ast
import collections
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mlquad as mq
from mlquad.compiler.kernels import watched_sources

LAYERS = [
    "support",
    "compiler",
    "measures",
    "rules",
    "levels",
    "solver",
    "estimation",
    "models",
    "problems",
    "plots",
    "cli",
]
PACKAGE = Path(mq.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}


def nodes_in(*layers):
    """Every syntax node of these layers, or of all, with its file."""
    for path, tree in TREES.items():
        if not path.parts[0].startswith("__") and (not layers or path.parts[0] in layers):
            yield from ((path, node) for node in ast.walk(tree))


def imports_in(*layers):
    for path, node in nodes_in(*layers):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((path, alias.name) for alias in node.names)


def offenders(pattern, *layers):
    found = list(imports_in(*layers))
    assert any(len(path.parts) > 2 for path, _ in found), "the search must reach into subfolders"
    return [f"{path} imports {name}" for path, name in found if re.match(pattern, name)]


def test_imports_point_down():
    for path, name in imports_in():
        package, target, *_ = [*name.split("."), "plots"]  # The bare package reaches every public name.
        if package == "mlquad" and target != "__version__":
            assert LAYERS.index(target) <= LAYERS.index(path.parts[0].removesuffix(".py")), (
                f"{path} imports {name}"
            )


def test_the_engines_know_no_particular_rule():
    assert offenders(r"mlquad\.rules\.(random|polynomial|wrappers)\.", "levels", "solver", "estimation") == []


def test_the_engines_share_code_only_through_levels():
    assert offenders(r"mlquad\.solver\.", "estimation") == []


def test_a_model_owns_no_refinement_or_optimiser():
    owned = r"mlquad\.estimation\.(optimise\.(trust_region|\w*objective)|refine\.(by_|rough|workbench)|nodes\.passes)"
    assert offenders(owned, "models") == []


def test_no_module_reads_the_private_names_of_another():
    of_named_tuples = {"_replace", "_asdict", "_fields"}
    of_the_interpreter = {"_getframe"}
    of_numba = {"_getvalue", "_cache"}
    # A Stata variable's format and label set, and a sheet's XML, have no public way to them.
    of_file_readers = {"_fmtlist", "_lbllist", "_get_source"}
    own = collections.defaultdict(set)
    read = []
    for path, node in nodes_in():
        if isinstance(node, ast.FunctionDef):
            own[path].add(node.name)
        elif isinstance(node, ast.AnnAssign):
            own[path].add(ast.unparse(node.target))
        elif isinstance(node, ast.Attribute) and re.match(r"_[^_]", node.attr):
            if ast.unparse(node.value) in ("self", "cls", "super()"):
                own[path].add(node.attr)
            else:
                read.append((path, node.attr))
    allowed = of_named_tuples | of_the_interpreter | of_numba | of_file_readers
    assert [(path, name) for path, name in read if name not in own[path] | allowed] == []
    assert offenders(r"mlquad\..*\._[^_]") == []


def test_a_class_name_means_one_thing():
    names = collections.Counter(
        node.name.lstrip("_") for _, node in nodes_in() if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_every_module_opens_with_its_idea():
    assert [path for path, tree in TREES.items() if not ast.get_docstring(tree)] == []


def test_the_kernel_cache_watches_every_file_with_compiled_code():
    """Otherwise an edit, or an upgrade, would run with the old machine code."""
    decorators = r"kernel|helper|row_density|implements_\w+\(.*|intrinsic"
    compiled = {
        PACKAGE / path
        for path, node in nodes_in()
        if isinstance(node, ast.FunctionDef)
        and any(re.fullmatch(decorators, ast.unparse(each)) for each in node.decorator_list)
    }
    assert PACKAGE / "models" / "glmm" / "families" / "gamma.py" in compiled
    assert compiled <= watched_sources().keys()


@pytest.mark.parametrize(
    "code",
    ["import mlquad; mlquad.MonteCarlo(mlquad.Normal(1)).at(3)", "import mlquad.cli"],
    ids=["rule", "command"],
)
def test_import_loads_nothing_heavy(code):
    command = [sys.executable, "-c", f"import sys; {code}; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "qmcpy", "pandas", "matplotlib"} & set(loaded)


def test_every_public_name_has_a_docstring():
    assert all(getattr(mq, name).__doc__ for name in mq.__all__)
