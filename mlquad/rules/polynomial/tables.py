"""Rules too delicate for double precision, as computed by tools/generate_tables.py."""

import json
from functools import cache
from importlib import resources
from typing import Any


@cache
def tables() -> dict[str, Any]:
    return json.loads((resources.files("mlquad") / "data" / "rules.json").read_text())
