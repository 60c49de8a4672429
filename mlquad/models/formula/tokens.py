"""A formula's words and signs, with each pair of brackets as one nested token."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mlquad.models.formula.limits import MOST_BRACKETS

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<string>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")
        | (?P<quoted>`[^`]+`)
        | (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?![\w.]))
        | (?P<name>(?:[\w.]|[^\x00-\x7f\s])+)
        | (?P<sign>%in%|%%|%/%|\*\*|//|\|\||&&|[<>=!]=|\S)
    )""",
    re.VERBOSE,
)
CLOSING = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """`kind` is a group of the pattern above, or an opening bracket. `text` is as it was typed."""

    kind: str
    text: str
    inside: tuple["Token", ...] = ()

    def is_sign(self, *signs: str) -> bool:
        return self.kind == "sign" and self.text in signs

    @property
    def column(self) -> str:
        return self.text[1:-1] if self.kind == "quoted" else self.text


Tokens = Sequence[Token]


def shown(text: str) -> str:
    return repr(text if len(text) <= 200 else f"{text[:150]} ... {text[-40:]}")


def tokenise(text: str) -> list[Token]:
    levels: list[list[Token]] = [[]]
    openings: list[int] = []
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        word = match[kind]
        if kind != "sign":
            levels[-1].append(Token(kind, word))
        elif word in CLOSING:
            if len(openings) == MOST_BRACKETS:
                raise ValueError(
                    f"the brackets of {shown(text)} nest deeper than the limit of {MOST_BRACKETS}"
                )
            openings.append(match.start(kind))
            levels.append([])
        elif openings and word == CLOSING[text[openings[-1]]]:
            start = openings.pop()
            inside = tuple(levels.pop())
            levels[-1].append(Token(text[start], text[start : match.end()], inside))
        elif word in ")]}`'\"":
            raise ValueError(f"cannot read the formula {shown(text)}: {word} has no partner")
        else:
            levels[-1].append(Token(kind, word))
    if openings:
        raise ValueError(f"cannot read the formula {shown(text)}: {text[openings[-1]]} is not closed")
    return levels[0]


def split(tokens: Tokens, *signs: str) -> list[list[Token]]:
    """The runs between these signs, outside all brackets."""
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token.is_sign(*signs):
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def text_of(tokens: Tokens) -> str:
    return " ".join(token.text for token in tokens).replace(" (", "(")


def arguments_of(tokens: Tokens, *functions: str) -> list[list[Token]] | None:
    """The arguments, if the tokens are one call of any of these functions."""
    if (
        len(tokens) == 2
        and tokens[0].kind == "name"
        and tokens[0].text in functions
        and tokens[1].kind == "("
    ):
        return split(tokens[1].inside, ",")
    return None


def sides(formula: str) -> tuple[list[Token], list[Token]]:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x + z', got {type(formula).__name__}")
    parts = split(tokenise(formula), "~")
    if len(parts) != 2 or not all(parts):
        raise ValueError(f"formula must have the form 'outcome ~ terms', got {shown(formula)}")
    return parts[0], parts[1]
