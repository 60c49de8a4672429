"""Prints, for pip, the lowest version that pyproject.toml allows of everything a user can install."""

import re
import tomllib
from pathlib import Path

DEVELOPMENT_EXTRAS = {"test", "bench", "lint"}

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra, listed in project["optional-dependencies"].items():
    if extra not in DEVELOPMENT_EXTRAS:
        requirements += listed

for requirement in requirements:
    bound = re.match(r"([\w.-]+)>=([\d.]+)", requirement)
    if bound is None:
        raise SystemExit(
            f"pyproject.toml: write {requirement!r} as name>=version, so that its bound is tested"
        )
    print(f"{bound[1]}=={bound[2]}")
