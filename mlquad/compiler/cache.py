"""The kernels' cache on disk. Whatever goes wrong with it costs a compilation, and nothing else.

numba's own cache numbers its files through a shared index, so two processes can pair one's entry with the other's
code, and it runs whatever bytes it finds. Here a file is named after its key, carries a checksum and appears whole.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from mlquad.support.files import replacing

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """numba still chooses the folder and the keys, and turns machine code into bytes and back."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # The kernel is then compiled, and saving it replaces the file.
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


class _Entries:
    """A file for each signature and processor: a checksum, then the pickled key and code."""

    def __init__(self, folder: Path, name: str, source_stamp: Any) -> None:
        self._folder = folder
        self._name = name
        # Part of the checksum, so that an outdated file is replaced just as a damaged one is.
        self._origin = repr((numba.__version__, source_stamp)).encode()

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._origin + payload).digest()

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        payload = content[_CHECKSUM_BYTES:]
        if content[:_CHECKSUM_BYTES] != self._checksum(payload):
            return None
        stored_key, code = pickle.loads(payload)
        # Different types can print alike, and so share a file name.
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        payload = dumps((key, code))
        with replacing(self._path(key)) as draft:
            draft.write_bytes(self._checksum(payload) + payload)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            with contextlib.suppress(OSError):
                path.unlink()
