"""lme4's formula syntax, for one grouping factor."""

import re
from typing import NamedTuple

from mlquad.models.data.formulas import sides, split_outside_brackets


class MixedFormula(NamedTuple):
    outcome: str
    failures: str | None  # the second argument of cbind
    fixed: str
    random: str | None
    group: str | None
    is_correlated: bool
    offsets: list[str]


def parse_mixed(formula: str) -> MixedFormula:
    outcome, terms = sides(formula)
    failures = None
    if pair := re.fullmatch(r"cbind\((.*)\)", outcome):
        if len(arguments := split_outside_brackets(pair[1], ",")) != 2:
            raise ValueError(f"expected cbind(successes, failures), got {outcome!r}")
        outcome, failures = arguments

    fixed = ["1"]
    bars = []
    offsets = []
    for summand in split_outside_brackets(terms, "+"):
        term, *removed = split_outside_brackets(summand, "-")
        parts = split_outside_brackets(term[1:-1], "|") if term.startswith("(") and term.endswith(")") else []
        if len(parts) > 1:
            bars.append(parts)
        elif offset := re.fullmatch(r"offset\((.*)\)", term):
            offsets.append(offset[1])
        elif term:
            fixed.append(f"+ {term}")
        fixed += [f"- {each}" for each in removed]
    if len(split_outside_brackets(" ".join(fixed), "|")) > 1:
        raise ValueError(
            f"a random term needs its own brackets, as in 'y ~ x + (1 | group)'; got {formula!r}"
        )
    if not bars:
        return MixedFormula(outcome, failures, " ".join(fixed), None, None, False, offsets)

    random, *between, group = bars[0]
    if len(bars) > 1 or any(between) or any(len(split_outside_brackets(group, sign)) > 1 for sign in "/:+*"):
        raise ValueError(
            "GLMM takes one random term with one grouping factor: crossed or nested effects do not split into "
            f"small independent integrals. Write (1 + x | g), or (1 + x || g) for no correlation; got {formula!r}"
        )
    return MixedFormula(outcome, failures, " ".join(fixed), random, group.strip("`"), not between, offsets)
