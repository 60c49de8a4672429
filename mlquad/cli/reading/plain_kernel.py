"""One scan of a file's bytes, to tell whether its lines are a full table of plainly spelt numbers."""

import numpy as np

from mlquad.compiler.kernels import kernel
from mlquad.support.checks import Array

_NEWLINE, _COMMA, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _SMALL_E, _LARGE_E = b"\n,+-.09eE"


def is_plain(lines: bytes, delimiter: str, width: int) -> bool:
    """Not so with spellings such as 01, +1 and -0, which as numbers could merge two labels."""
    end = b"00" if lines.endswith(b"\n") else b"\n00"
    return bool(_is_plain(np.frombuffer(b"".join([b"\n", lines, end]), np.uint8), ord(delimiter), width))


@kernel
def _is_plain(text: Array, delimiter: int, width: int) -> bool:
    """`text` has a newline before its lines, and two spare bytes after. Neither loop branches."""
    faults = False
    for k in range(len(text) - 3):
        before, one, two, three = text[k], text[k + 1], text[k + 2], text[k + 3]
        is_known = ((one >= _ZERO) & (one <= _NINE)) | (one == _POINT) | (one == _MINUS) | (one == _PLUS)
        is_known |= (one == _SMALL_E) | (one == _LARGE_E) | (one == np.uint8(delimiter)) | (one == _NEWLINE)
        is_padded = (one == _PLUS) | ((one == _ZERO) & (two >= _ZERO))
        is_padded |= (one == _MINUS) & (two == _ZERO) & (three != _POINT)
        faults |= ~is_known | (is_padded & ((before == _COMMA) | (before <= _NEWLINE)))
    delimiters = 0
    due = 0
    for k in range(len(text) - 3):
        ends_line = text[k + 1] == _NEWLINE
        delimiters += text[k + 1] == delimiter
        due += ends_line * (width - 1)
        faults |= ends_line & (delimiters != due)
    return not faults
