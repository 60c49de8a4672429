"""Which columns a command needs from a file, and what for."""

import re
from collections.abc import Mapping
from typing import Any

from mlquad.cli.reading.cells import ALTERNATIVE, FACTOR, ID, VALUE
from mlquad.models.data import formulas
from mlquad.models.glmm.mixed_formula import parse_mixed


def column_roles(formula: str, arguments: Mapping[str, Any]) -> dict[str, str]:
    """`arguments` are those of the model and its fit."""
    group = None
    if "family" in arguments:
        parsed = parse_mixed(formula)
        terms = [parsed.fixed, parsed.random or "1"]
        group = parsed.group
        expressions = [
            parsed.outcome,
            parsed.failures,
            *parsed.offsets,
            arguments["trials"],
            arguments["offset"],
        ]
    else:
        outcome, right = formulas.sides(formula)
        terms = [right]
        expressions = [outcome, *arguments.get("individual", ())]
    names = [name for each in terms for name in formulas.variables_in(each)]
    for text in filter(None, expressions):
        is_name = re.fullmatch(r"[\w. ]+|`[^`]*`", text)
        names += [text.strip("`")] if is_name else formulas.variables_in(f"I({text})")
    names += filter(None, (arguments.get("available"), arguments.get("weights")))

    roles = dict.fromkeys(filter(None, (group, *map(arguments.get, ("case", "panel", "cluster")))), ID)
    roles |= dict.fromkeys(filter(None, [arguments.get("alternative")]), ALTERNATIVE)
    for name in names:
        # Inside C(), or compared with a quoted label, a column is taken as it is written.
        quoted = f"`?{re.escape(name)}`?"
        is_factor = re.search(
            rf"\b(?:C|factor)\(\s*{quoted}\s*[,)]|(?<![\w.]){quoted}\s*[=!]=\s*['\"]", formula
        )
        roles[name] = roles.get(name, FACTOR if is_factor else VALUE)
    return roles
