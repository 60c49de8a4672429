"""From a text file's bytes to its rows."""

import codecs
import csv
import gzip
import re
from collections.abc import Iterator

# A space stands for any run of blanks. Ties go to the earlier one.
DELIMITERS = (",", ";", "\t", "|", " ")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_LINE = re.compile(r"[^\r\n]*(?:\r\r\n|\r\n|\r|\n)|[^\r\n]+")


def unzipped(raw: bytes) -> bytes:
    try:
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError) as error:
        raise ValueError(f"the gzip file is damaged: {error}") from None


def decoded(raw: bytes, encoding: str | None, notices: list[str]) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if marked is None and head.count(0) > len(head) // 5:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content = raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is not a known encoding; try cp1252 or utf-16") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise ValueError(
                f"the file is not valid {encoding or marked} at byte {error.start}; check --encoding"
            ) from None
        content = _guessed(raw, notices)
    content = content.rstrip("\x1a\x00")
    if "\x00" in content:
        raise ValueError("the file is not a table in CSV, TSV, Stata or Excel format")
    return content.replace("\ufeff", "")


def _guessed(raw: bytes, notices: list[str]) -> str:
    """Digits and separators are the same in every code page, so a wrong guess can only misspell labels."""
    remedy = "was read as Windows-1252. If names look wrong, give --encoding."
    if raw.decode("utf-8", "ignore").isascii():
        notices.append(f"The file is not UTF-8, and {remedy}")
        return raw.decode("cp1252", "backslashreplace")
    # Joined or edited files mix the two, and either alone would split one label into two.
    notices.append(f"Part of the file is not UTF-8, and {remedy}")
    return re.sub(
        "[\udc80-\udcff]+",
        lambda match: match[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace"),
        raw.decode("utf-8", "surrogateescape"),
    )


def rows(content: str, delimiter: str, *, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, with the number of the line on which it ends."""
    lines: Iterator[str] = (match[0] for match in _LINE.finditer(content))
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        if strict:
            raise csv.Error(f"{error}, near line {reader.line_num}") from None
