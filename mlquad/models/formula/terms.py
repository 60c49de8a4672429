"""The algebra of terms: `+`, `-`, `:`, `*`, `/`, `%in%` and `^`, as in R. A term is a product of expressions."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field

from mlquad.models.formula.expression import Expression
from mlquad.models.formula.limits import MOST_TERMS
from mlquad.models.formula.tokens import Token, Tokens, arguments_of, shown, split, text_of, tokenise

Term = tuple[Expression, ...]
# Terms in their order, keyed so that a:b and b:a are one.
_TermSet = dict[frozenset[Expression], Term]


@dataclass
class Terms:
    """A right-hand side. `intercept` is None if it says nothing of one. `bars` hold what is in its brackets (a | b)."""

    text: str
    terms: list[Term] = field(default_factory=list)
    intercept: bool | None = None
    offsets: list[Expression] = field(default_factory=list)
    bars: list[Tokens] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def factors(self) -> list[Expression]:
        return [each for each in dict.fromkeys(itertools.chain(*self.terms)) if not each.is_number]


def term_label(term: Term) -> str:
    """Backticks keep a column's name from being read as an interaction or as the intercept."""
    return ":".join(
        f"`{each.label}`" if each.is_column and (":" in each.label or each.label == "1") else each.label
        for each in term
    )


def read_terms(source: str | Tokens) -> Terms:
    """The terms are in order of their degree."""
    tokens = tokenise(source) if isinstance(source, str) else source
    found = Terms(source if isinstance(source, str) else text_of(source))
    terms = _Reader(found).sum(tokens, {}, is_outermost=True) if tokens else {}
    if frozenset() in terms and found.intercept is None:
        found.intercept = True
    found.terms = sorted(
        filter(None, terms.values()), key=lambda term: sum(not each.is_number for each in term)
    )
    for term in found.terms:
        if all(each.is_number for each in term):
            raise _unreadable(
                found, f"{term[0].label} is no term; write arithmetic inside I(), as in I(x - 40)"
            )
    return found


def plain_terms(text: str, argument: str) -> Terms:
    """For an argument that takes neither offsets nor random terms."""
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a formula such as 'x + z', got {text!r}")
    found = read_terms(text)
    if found.offsets or found.bars:
        raise ValueError(f"{argument} takes no offset() and no '|', got {shown(text)}")
    return found


def _unreadable(found: Terms, reason: str) -> ValueError:
    return ValueError(f"cannot read the formula {shown(found.text)}: {reason}")


class _Reader:
    """Each method reads one level of precedence. What is not a term is put into `found`."""

    def __init__(self, found: Terms) -> None:
        self._found = found

    def _limited(self, terms: Iterable[Term], so_far: _TermSet | None = None) -> _TermSet:
        kept = {} if so_far is None else so_far
        for term in terms:
            kept.setdefault(frozenset(term), term)
            if len(kept) > MOST_TERMS:
                raise ValueError(
                    f"{shown(self._found.text)} expands to {len(kept):,} terms or more, and the limit is {MOST_TERMS:,}"
                )
        return kept

    def _crossed(self, left: Iterable[Term], right: Iterable[Term]) -> _TermSet:
        pairs = list(left), list(right)
        if len(pairs[0]) * len(pairs[1]) > 60 * MOST_TERMS:
            raise ValueError(
                f"{shown(self._found.text)} multiplies {len(pairs[0]):,} terms by {len(pairs[1]):,}, and the limit "
                f"is {MOST_TERMS:,} terms"
            )
        return self._limited(tuple(dict.fromkeys(a + b)) for a, b in itertools.product(*pairs))

    def sum(self, tokens: Tokens, terms: _TermSet, *, is_outermost: bool) -> _TermSet:
        """Adds to and takes from `terms`."""
        if any(token.is_sign("|", "||") for token in tokens):
            raise _unreadable(
                self._found,
                "a GLMM's random term needs its own brackets, as in 'y ~ x + (1 | group)', and a choice model lists "
                "person-level variables in individual=",
            )
        is_added = True
        summand: list[Token] = []
        for token in tokens:
            if not token.is_sign("+", "-"):
                summand.append(token)
                continue
            if summand:
                self._apply(summand, is_added, terms, is_outermost)
                summand = []
                is_added = True
            is_added ^= token.text == "-"
        self._apply(summand, is_added, terms, is_outermost)
        return terms

    def _apply(self, summand: Tokens, is_added: bool, terms: _TermSet, is_outermost: bool) -> None:
        found = self._found
        only = summand[0] if len(summand) == 1 else Token("", "")
        if only.text in ("0", "1"):
            has_intercept = is_added == (only.text == "1")
            if is_outermost:
                found.intercept = has_intercept
            elif has_intercept:
                terms[frozenset()] = ()
            else:
                terms.pop(frozenset(), None)
        elif is_outermost and is_added and arguments_of(summand, "offset"):
            found.offsets.append(Expression.of(summand[1].inside))
        elif is_outermost and is_added and only.kind == "(":
            if any(token.is_sign("|", "||") for token in only.inside):
                found.bars.append(only.inside)
            else:
                self._limited(self.sum(only.inside, {}, is_outermost=True).values(), terms)
        elif is_added:
            self._limited(self._product(summand).values(), terms)
        else:
            for key in self._product(summand):
                terms.pop(key, None)

    def _product(self, tokens: Tokens) -> _TermSet:
        cuts = [k for k, token in enumerate(tokens) if token.is_sign("*", "/", "%in%")]
        terms = self._interaction(tokens[: cuts[0]] if cuts else tokens)
        for cut, end in itertools.pairwise([*cuts, len(tokens)]):
            other = self._interaction(tokens[cut + 1 : end])
            sign = tokens[cut].text
            if sign == "*":
                added = [*other.values(), *self._crossed(terms.values(), other.values()).values()]
            else:
                if sign == "%in%":
                    self._found.notes.append(
                        "a %in% b is read as b / a, with b's own effect. R would fit only a:b."
                    )
                terms, nested = (terms, other) if sign == "/" else (other, terms)
                added = list(
                    self._crossed([tuple(itertools.chain(*terms.values()))], nested.values()).values()
                )
            terms = self._limited(added, terms)
        return terms

    def _interaction(self, tokens: Tokens) -> _TermSet:
        terms: _TermSet = {frozenset(): ()}
        for part in split(tokens, ":"):
            terms = self._crossed(terms.values(), self._power(part).values())
        return terms

    def _power(self, tokens: Tokens) -> _TermSet:
        base, *exponents = split(tokens, "^", "**")
        if not exponents:
            return self._atom(base)
        if not base or base[0].kind != "(":
            power = Expression.of([Token("name", "I"), Token("(", "", tuple(tokens))])
            self._found.notes.append(f"{text_of(tokens)} is read as {power.label}. R would drop the power.")
            return {frozenset([power]): (power,)}
        terms = self._atom(base)
        order = text_of(exponents[0])
        if len(terms) < 2 or len(exponents) > 1 or not order.isdecimal() or not int(order):
            raise _unreadable(
                self._found, "(a + b)^2 gives interactions up to a whole order; write arithmetic inside I()"
            )
        crossed = terms
        for _ in range(min(int(order), len(terms)) - 1):
            crossed = self._crossed(crossed.values(), terms.values())
        return crossed

    def _atom(self, tokens: Tokens) -> _TermSet:
        if not tokens:
            raise _unreadable(self._found, "a sign lacks a term beside it")
        first = tokens[0]
        if len(tokens) == 1 and first.kind == "(":
            return self.sum(first.inside, {}, is_outermost=False)
        if len(tokens) == 1 and first.text == "1":
            return {frozenset(): ()}
        if first.text == ".":
            raise _unreadable(self._found, "'.' for all other columns is not offered; list them")
        if arguments_of(tokens, "offset"):
            raise _unreadable(self._found, "offset() can only be added, as a term of its own")
        is_chain = all(token.kind in "([" or token.text.startswith(".") for token in tokens[1:])
        if first.kind in ("sign", "string") or not is_chain:
            raise _unreadable(
                self._found,
                f"{shown(text_of(tokens))} is no term; write arithmetic inside I(), and odd names in backticks",
            )
        factor = Expression.of(tokens)
        return {frozenset([factor]): (factor,)}
