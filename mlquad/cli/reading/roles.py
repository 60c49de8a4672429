"""Which columns a command needs from a file, and what for."""

import ast
from collections.abc import Iterator, Mapping
from typing import Any

from mlquad.cli.reading.cells import ALTERNATIVE, FACTOR, ID, VALUE
from mlquad.models.formula.expression import Expression, likely_column
from mlquad.models.formula.functions import TAKE_LABELS
from mlquad.models.formula.terms import read_terms
from mlquad.models.formula.tokens import sides
from mlquad.models.glmm.mixed_formula import parse_mixed


def column_roles(formula: str, arguments: Mapping[str, Any]) -> tuple[dict[str, str], set[str]]:
    """Each column's role, and those that the file need not have. `arguments` are those of the model and its fit.

    A name such as `pi` or `a.b` means one thing if the file has such a column, and another if not.
    """
    expressions, grouping = _expressions(formula, arguments)
    ids = [each.label for each in grouping if each.is_column]
    roles = dict.fromkeys(filter(None, (*ids, *map(arguments.get, ("case", "panel", "cluster")))), ID)
    roles |= dict.fromkeys(filter(None, [arguments.get("alternative")]), ALTERNATIVE)
    plain = filter(None, (arguments.get("available"), arguments.get("weights")))
    expressions += [*grouping, *map(Expression.of_column, plain)]
    labels = {name for each in expressions for name in _taken_as_labels(each)}
    required = set(roles)
    for each in expressions:
        for name, is_sure in each.wanted_columns().items():
            # A cluster that is also a regressor is read as the regressor.
            if name == arguments.get("cluster") and name not in (
                *ids,
                *labels,
                *map(arguments.get, ("case", "panel")),
            ):
                roles[name] = VALUE if roles[name] == ID else roles[name]
            roles.setdefault(name, FACTOR if name in labels else VALUE)
            required |= {name} if is_sure else set()
    return roles, roles.keys() - required


def _expressions(formula: str, arguments: Mapping[str, Any]) -> tuple[list[Expression], list[Expression]]:
    """Those of the model, and those that make a GLMM's groups."""
    grouping: list[Expression] = []
    if "family" in arguments:
        parsed = parse_mixed(formula, ())
        terms = [parsed.fixed, *(term.effects for term in parsed.random)]
        others = list(filter(None, [parsed.outcome, parsed.failures]))
        others += [
            Expression.of_argument(text, ()) for text in (arguments["trials"], arguments["offset"]) if text
        ]
        grouping += [each for term in parsed.groupings for each in term]
    else:
        left, right = sides(formula)
        terms = [read_terms(right)]
        others = [Expression.of_side(left, ())]
        for text in arguments.get("individual", ()):
            if all(word.replace(".", "_").isidentifier() or word.isalnum() for word in text.split()):
                others.append(Expression.of_column(text))
            else:
                terms.append(read_terms(text))
    return [each for part in terms for each in part.factors + part.offsets] + others, grouping


def _taken_as_labels(expression: Expression) -> Iterator[str | None]:
    """Inside C(), or compared with a quoted label, a column is taken as it is written."""
    for node in ast.walk(expression.tree):
        match node:
            case ast.Call(ast.Name(function), [ast.Name(name), *_]) if function in TAKE_LABELS:
                if function not in ("as.numeric", "as.integer"):
                    yield likely_column(name, False) or name
            case ast.Compare(left, _, [right]):
                for one, other in ((left, right), (right, left)):
                    texts = [
                        each for each in ast.walk(other) if isinstance(getattr(each, "value", None), str)
                    ]
                    if isinstance(one, ast.Name) and texts:
                        yield likely_column(one.id, False) or one.id
