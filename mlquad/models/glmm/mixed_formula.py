"""lme4's formula syntax."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

from mlquad.models.formula.expression import Expression
from mlquad.models.formula.terms import Term, Terms, read_terms
from mlquad.models.formula.tokens import Tokens, arguments_of, shown, sides, split


class RandomTerm(NamedTuple):
    effects: Terms
    is_correlated: bool
    grouping: Term  # whose values together make a group


class MixedFormula(NamedTuple):
    outcome: Expression
    failures: Expression | None  # the second argument of cbind
    fixed: Terms
    random: list[RandomTerm]
    groupings: list[Term]


def parse_mixed(formula: str, columns: Collection[object]) -> MixedFormula:
    left, right = sides(formula)
    outcomes = arguments_of(left, "cbind")
    if outcomes is not None and (len(outcomes) != 2 or not all(outcomes)):
        raise ValueError(f"expected cbind(successes, failures) before the ~ of {shown(formula)}")
    outcome, *failures = (Expression.of_side(each, columns) for each in outcomes or [left])
    fixed = read_terms(right)
    random = []
    groupings: dict[frozenset[Expression], Term] = {}
    for bar in fixed.bars:
        parts = split(bar, "|", "||")
        if len(parts) != 2 or not all(parts):
            raise ValueError(f"a random term has the form (effects | group); got {shown(formula)}")
        effects = read_terms(parts[0])
        if effects.offsets or effects.bars:
            raise ValueError(
                f"a random term takes no offset() and no other random term; got {shown(formula)}"
            )
        for each in _groupings(parts[1], columns):
            grouping = groupings.setdefault(frozenset(each), each)
            random.append(RandomTerm(effects, bar[len(parts[0])].text == "|", grouping))
    return MixedFormula(outcome, next(iter(failures), None), fixed, random, list(groupings.values()))


def _groupings(tokens: Tokens, columns: Collection[object]) -> list[Term]:
    """factor(g) is g, interaction(a, b) is a:b, and a/b is a and a:b."""
    if not any(token.is_sign(":", "/", "+", "*", "%in%") or token.kind == "(" for token in tokens):
        return [(Expression.of_side(tokens, columns),)]
    if len(split(tokens, "+", "*", "%in%")) == 1 and len(parts := split(tokens, "/")) > 1:
        nested = [tuple(each for term in _groupings(part, columns) for each in term) for part in parts]
        return [tuple(dict.fromkeys(each)) for each in itertools.accumulate(nested)]
    if len(split(tokens, "/", "+", "*", "%in%")) == 1 and len(parts := split(tokens, ":")) > 1:
        return [tuple(each for part in parts for term in _groupings(part, columns) for each in term)]
    arguments = arguments_of(tokens, "C", "factor", "as.factor", "interaction")
    if arguments and (len(arguments) == 1 or tokens[0].text == "interaction"):
        return [tuple(each for part in arguments for term in _groupings(part, columns) for each in term)]
    return read_terms(tokens).terms
