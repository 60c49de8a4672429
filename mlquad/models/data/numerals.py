"""How one number is written: its decimal mark, separators of thousands, sign, and currency or percent sign."""

import re
from decimal import Decimal
from typing import NamedTuple

PERCENT = "%"
# Unicode's currency signs in common use, and its whole block of them.
CURRENCY_SIGN = "[$¢£¤¥\u058f\u060b\u09f3\u0e3f\u17db\u20a0-\u20c0\ufdfc\uffe0\uffe1\uffe5\uffe6]"

# A list, since any three capitals would also take in product codes.
_CURRENCY_WORDS = (
    "AUD|BRL|CAD|CHF|CNY|CZK|DKK|EUR|GBP|HKD|HUF|ILS|INR|JPY|KRW|MXN|NOK|NZD|PLN|RUB|SEK|SGD|TRY|USD|ZAR"
    r"|kr\.?|Fr\.|Rs\.?|zł|Kč|Ft|円|元"
)
_UNIT = rf"(?:US|CA?|AU?|NZ|HK|NT|MX|[RS])\$|{CURRENCY_SIGN}|{_CURRENCY_WORDS}|%"
_DIGITS = r"(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_DIGITS}")
# A sign or an accountant's brackets may stand on either side of the unit.
_AMOUNT = re.compile(rf"([(+-]?)\s*({_UNIT})?\s*([(+-]?)\s*({_DIGITS})\s*(\)?)\s*({_UNIT})?\s*(\)?)")
_SIGNS = {"": "", "+": "", "-": "-", "()": "-"}
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+") for mark in ".,"}
_LAKHS = re.compile(r"[+-]?[1-9]\d?(?:,\d\d)+,\d{3}")  # as in 12,34,567
_SPACED_GROUPS = re.compile(r"(?<=\d)[ \u00a0\u2009\u202f'\u2019](?=\d{3}(?!\d))")
# The typographer's minus, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: ord("-")} | {code + 0xFEE0: code for code in range(0x21, 0x7F)}


class Numeral(NamedTuple):
    """A number whose decimal mark is still open."""

    digits: str  # with the sign
    unit: str = ""

    def proven_mark(self) -> str | None:
        """The decimal mark, unless there is none or it could be a separator of thousands."""
        text = self.digits
        last = max(".,", key=text.rfind)
        if last not in text or (text.count(last) == 1 and _GROUPED[last].fullmatch(text)):
            return None
        if text.count(last) == 1:
            return last
        # A mark that repeats separates thousands, so the decimal mark is the other one.
        return "." if last == "," else ","

    def value(self, mark: str) -> float | None:
        """The number under this decimal mark, if it is one. 12% is 0.12, as a spreadsheet stores it."""
        whole, _, fraction = self.digits.partition(mark)
        group = "," if mark == "." else "."
        if _GROUPED[group].fullmatch(whole) or _LAKHS.fullmatch(whole):
            whole = whole.replace(group, "")
        if re.search("[.,]", whole + fraction):
            return None
        text = f"{whole}.{fraction}" if fraction else whole
        # Dividing the float would miss the nearest double: 1.1 / 100 is not 0.011.
        return float(Decimal(text).scaleb(-2) if self.unit == PERCENT else text)


def numeral(cell: str) -> Numeral | None:
    text = _SPACED_GROUPS.sub("", cell if cell.isascii() else cell.translate(_TO_ASCII))
    if _NUMBER.fullmatch(text):
        return Numeral(text)
    if not (match := _AMOUNT.fullmatch(text)):
        return None
    outer, before, inner, digits, inner_end, after, outer_end = match.groups("")
    sign = _SIGNS.get(outer + inner + inner_end + outer_end)
    if sign is None or bool(before) == bool(after):
        return None
    return Numeral(sign + digits, before or after)


def spelled(number: float) -> str:
    """The shortest text of a stored number, as a CSV file would have it."""
    return str(int(number)) if number % 1 == 0 else repr(float(number))
