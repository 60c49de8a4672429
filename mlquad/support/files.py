"""Writing results without ever leaving half a file."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from os import PathLike
from pathlib import Path


def require_writable(path: str | PathLike[str]) -> None:
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"cannot write {target}: it is a folder")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {target}: the folder {target.parent} does not exist")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise ValueError(f"cannot write {target}: permission denied")


def write_atomically(path: str | PathLike[str], text: str) -> None:
    require_writable(path)
    target = Path(path)
    if target.exists() and not target.is_file():  # A pipe or device must not be replaced.
        target.write_text(text, encoding="utf-8")
        return
    target = target.resolve()
    with replacing(target) as draft:
        with draft.open("x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to. It takes the place of `target` in one step if the block succeeds, and else is removed."""
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
