"""One factor of a term, such as `x` or `log(r^2 + 1)`, as a Python syntax tree. R's spellings are read too.

A name's `id` is its text as typed, with any dots or backticks. Only the data can tell a column `plot.area` from an
attribute of a column `plot`.
"""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Self

from mlquad.models.formula.functions import CONSTANTS, FUNCTIONS, MODULES
from mlquad.models.formula.tokens import CLOSING, Token, Tokens, shown, text_of, tokenise

_SIGNS = {"^": "**", "%in%": "in", "%%": "%", "%/%": "//", "&&": "&", "||": "|", "!": "~"}
# In R these bind less tightly than a comparison, and so they do here. The label keeps the signs.
_LOGICAL_SIGNS = _SIGNS | {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_R_OPERATORS = ("%%", "%/%", "%in%")
_WORDS = ("and", "or", "not", "in", "if", "else")
# What a dotted name is taken to end in if the columns are not known.
_ACCESSORS = (".cat.codes", ".values")


@dataclass(frozen=True)
class Expression:
    """`label` names its parameters. Expressions with the same label are the same."""

    label: str
    tree: ast.expr = field(compare=False)
    is_column: bool = False

    @classmethod
    def of_column(cls, name: str) -> Self:
        return cls(name, ast.Name(f"`{name}`"), is_column=True)

    @classmethod
    def of(cls, tokens: Tokens) -> Self:
        if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
            return cls.of_column(tokens[0].column)
        if len(tokens) == 1 and tokens[0].kind == "{":
            tokens = tokens[0].inside
        try:
            return cls(ast.unparse(_tree(tokens, _SIGNS)), _tree(tokens, _LOGICAL_SIGNS))
        except SyntaxError as error:
            raise ValueError(f"cannot read the term {shown(text_of(tokens))}: {error.msg}") from None
        except (RecursionError, MemoryError):
            raise ValueError(
                f"the term {shown(text_of(tokens))} is too long; compute it as a column"
            ) from None

    @classmethod
    def of_argument(cls, text: str, columns: Collection[object]) -> Self:
        """From an argument such as offset=, which holds the name of a column, spaces and all, or an expression."""
        if not isinstance(text, str):
            raise TypeError(f"expected the name of a column or an expression, got a {type(text).__name__}")
        if text in columns:
            return cls.of_column(text)
        return cls.of_side(tokenise(text), columns)

    @classmethod
    def of_side(cls, tokens: Tokens, columns: Collection[object]) -> Self:
        """From a formula's left side, where the name of a column needs no backticks."""
        text = text_of(tokens)
        is_words = all(token.kind in ("name", "number") and token.text not in _WORDS for token in tokens)
        if is_words and not (len(tokens) == 1 and tokens[0].kind == "number" and text not in columns):
            return cls.of_column(text)
        for name in columns:
            if isinstance(name, str) and "".join(name.split()) == "".join(text.split()):
                return cls.of_column(name)
        return cls.of(tokens)

    @property
    def is_number(self) -> bool:
        return isinstance(self.tree, ast.Constant)

    def names(self) -> list[tuple[str, bool]]:
        """Each name that is used, and whether it is called."""
        nodes = list(ast.walk(self.tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        return [(node.id, id(node) in called) for node in nodes if isinstance(node, ast.Name)]

    def variables(self, columns: Collection[object]) -> list[str]:
        """Those of these columns that it uses."""
        found = (column_in(name, is_called, columns) for name, is_called in self.names())
        return [name for name in dict.fromkeys(found) if name is not None]

    def wanted_columns(self) -> dict[str, bool]:
        """Before the data are known: each column that it may use, and whether that is sure."""
        wanted: dict[str, bool] = {}
        for name, is_called in self.names():
            wanted |= {each: False for each in _readings(name, is_called) if each not in wanted}
            if (likely := likely_column(name, is_called)) is not None:
                wanted[likely] = True
        return wanted


def _readings(name: str, is_called: bool) -> list[str]:
    """The columns that a name may begin with, longest first."""
    if name.startswith("`"):
        return [name[1:-1]]
    if is_called and (name in FUNCTIONS or name.partition(".")[0] in MODULES):
        return []
    pieces = name.split(".")
    return [".".join(pieces[:count]) for count in range(len(pieces) - is_called, 0, -1)]


def column_in(name: str, is_called: bool, columns: Collection[object]) -> str | None:
    """The column that a name stands for, or whose attribute it is."""
    for reading in _readings(name, is_called):
        # With a column `np`, np.pi is still a number.
        if reading in columns and (reading not in MODULES or reading == name.strip("`")):
            return reading
    return None


def likely_column(name: str, is_called: bool) -> str | None:
    """The column that a name must stand for if it is none of a formula's own."""
    readings = _readings(name, is_called)
    if name.startswith("`"):
        return readings[0]
    if not readings or name in CONSTANTS or name.partition(".")[0] in MODULES:
        return None
    for ending in (".str", ".cat", ".dt") if is_called else _ACCESSORS:
        if readings[0].endswith(ending):
            return readings[0].removesuffix(ending)
    return readings[0]


def _tree(tokens: Tokens, signs: Mapping[str, str]) -> ast.expr:
    names: list[str] = []
    tree = ast.parse(_python(tokens, signs, names), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[int(node.id[1:])]
    return _WithoutQ().visit(tree) if signs is _LOGICAL_SIGNS else tree


def _with_ranges(tokens: Tokens) -> list[Token]:
    """R's 1:3 is seq(1, 3)."""
    result: list[Token] = []
    for token in tokens:
        result.append(token)
        if len(result) > 2 and token.kind == result[-3].kind == "number" and result[-2].is_sign(":"):
            result[-3:] = [Token("name", "seq"), Token("(", "", (result[-3], Token("sign", ","), token))]
    return result


def _with_r_precedence(tokens: Tokens) -> list[Token]:
    """Brackets R's operators in percent signs with their operands, for they bind more tightly than * and /."""
    result: list[Token] = []
    run: list[Token] = []
    for token in [*tokens, Token("sign", "")]:
        is_unary = token.is_sign("+", "-") and (not run or run[-1].kind == "sign")
        is_operand = token.kind != "sign" and token.text not in _WORDS
        if is_operand or is_unary or token.is_sign("^", "**", *_R_OPERATORS):
            run.append(token)
            continue
        needs_brackets = len(run) < len(tokens) and any(each.is_sign(*_R_OPERATORS) for each in run)
        result += [Token("(", "", tuple(run))] if needs_brackets else run
        result.append(token)
        run = []
    return result[:-1]


def _python(tokens: Tokens, signs: Mapping[str, str], names: list[str]) -> str:
    """Python's text, with `n0`, `n1`, ... for the `names`."""
    tokens = _with_r_precedence(tokens)
    words = []
    nothing = Token("sign", "")
    for before, token, after in zip([nothing, *tokens], tokens, [*tokens[1:], nothing], strict=False):
        follows_value = before.kind != "sign" and before.text not in _WORDS
        if token.kind in CLOSING:
            inside = _with_ranges(token.inside) if token.kind == "(" else token.inside
            words.append(token.kind + _python(inside, signs, names) + CLOSING[token.kind])
        elif token.kind == "sign":
            words.append(signs.get(token.text, token.text))
        elif token.kind in ("number", "string"):
            words.append(token.text.removesuffix("L"))
        elif after.is_sign("="):
            words.append(token.text.replace(".", "_"))
        elif (follows_value and (token.text.startswith(".") or token.text in _WORDS)) or token.text == "not":
            words.append(token.text)
        else:
            is_plain = token.column.isidentifier() and token.column not in CONSTANTS
            words.append(f"n{len(names)}")
            names.append(token.column if is_plain else token.text)
    return " ".join(words)


class _WithoutQ(ast.NodeTransformer):
    """patsy's Q("a name") is a name in backticks."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return ast.Name(f"`{name}`")
        return self.generic_visit(node)
