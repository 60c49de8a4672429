"""Text that resembles a number or another label, and so must not become a factor's level unnoticed."""

import re
from collections.abc import Iterable
from unicodedata import normalize

from mlquad.models.data.numerals import CURRENCY_SIGN

_BOUND = rf"{CURRENCY_SIGN}? ?\d[\d.,]* ?(?:{CURRENCY_SIGN}|%)?"
_CLASS = re.compile(rf"(?:[<>]=?|[≤≥]) ?{_BOUND}|{_BOUND} ?(?:\+|[-\u2013] ?{_BOUND})")
_DECORATED = re.compile(r"\W*(?:[A-Z]{3} )?[\d.,]*\d[\d.,]*(?:\W*| [A-Za-z]{1,3})")
_LETTERLESS = re.compile(r"\W*\d[\d\W]*")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?, \d{{4}}"
_CLOCK = r"\d+:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m|z|[+-]\d\d:?\d\d)?"
_MOMENT = re.compile(rf"(?:{_DAY})(?:[ T]{_CLOCK})?|{_CLOCK}", re.IGNORECASE)
_ERROR = re.compile(r"#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#{2,})")


def is_class(cell: str) -> bool:
    """Such as 3+, <18, 20-29 or $10-$20, which may stand among numbers as the levels of a factor."""
    return bool(_CLASS.fullmatch(cell))


def diagnosis(cell: str) -> str:
    """What is wrong with a cell that should be a number, and what to do."""
    if _MOMENT.fullmatch(cell):
        return "which is a date or time. Turn it into a number"
    # Without a unit, brackets could as well hold a standard error or a footnote.
    if match := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", cell):
        return f"which is not a number. Write -{match[1] or match[2]} if it is negative"
    return "which is not a number. Correct it"


def spelling_key(label: str) -> str:
    """The same for labels that differ only by a slip: in case, spaces, width or a final full stop."""
    return " ".join(normalize("NFKC", label).casefold().split()).removesuffix(".")


def is_quantity(cell: str) -> bool:
    """Such as 3 km, 1/2, 5* or a date."""
    return bool(_DECORATED.fullmatch(cell) or _LETTERLESS.fullmatch(cell) or _MOMENT.fullmatch(cell))


def is_spreadsheet_error(cell: str) -> bool:
    return cell.startswith("#") and bool(_ERROR.fullmatch(cell))


def numeric_example(labels: Iterable[str]) -> str | None:
    """A label that suggests a quantity: one that begins with a number, or any if all contain one."""
    labels = list(labels)
    leading = next((label for label in labels if re.match(r"\W*\d", label)), None)
    if leading is None and labels and all(re.search(r"\d", label) for label in labels):
        return labels[0]
    return leading
