"""Arrays whose last axis can also be indexed by a name, or by a list of names."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlquad.support.checks import Array

_MOST_LISTED = 12


class UnknownNameError(ValueError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


def is_name(key: Any) -> bool:
    if isinstance(key, str):
        return True
    is_sequence = isinstance(key, list | tuple) or (hasattr(key, "tolist") and np.ndim(key) == 1)
    return is_sequence and len(key) > 0 and all(isinstance(each, str) for each in key)


class Names:
    """`owner` and `kind` word the errors, as in "z has no column". `remedy` serves where there are no names.

    `refusals` says for some names why they must not be read.
    """

    def __init__(
        self,
        names: Sequence[Any],
        owner: str,
        kind: str,
        remedy: str = "",
        refusals: Mapping[str, str] | None = None,
    ) -> None:
        self.names = list(map(str, names))
        self._positions = {name: k for k, name in enumerate(self.names)}
        self._owner = owner
        self._kind = kind
        self._remedy = remedy
        self._refusals = refusals or {}

    def position(self, name: str) -> int:
        if name in self._refusals:
            raise UnknownNameError(self._refusals[name])
        if name not in self._positions:
            close = difflib.get_close_matches(name, self.names, 1)
            listed = ", ".join(self.names[:_MOST_LISTED]) + ", ..." * (len(self.names) > _MOST_LISTED)
            hint = f"Did you mean {close[0]!r}?" if close else self._remedy or f"It has {listed}."
            raise UnknownNameError(f"{self._owner} has no {self._kind} {name!r}. {hint}")
        if len(self._positions) < len(self.names) and self.names.count(name) > 1:
            raise ValueError(f"{self._owner} has more than one {self._kind} {name!r}; rename them")
        return self._positions[name]

    def positions(self, key: Any) -> int | list[int]:
        return self.position(key) if isinstance(key, str) else [self.position(each) for each in key]


class NamedArray(np.ndarray):
    """Whatever is computed or picked from it is a plain array."""

    names: Names | None = None

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(np.ndarray)
        if self.names is None:
            return plain[key]
        if isinstance(key, tuple) and key and is_name(key[-1]) and not is_name(key):
            return plain[(*key[:-1], self.names.positions(key[-1]))][()]
        return plain[..., self.names.positions(key)][()] if is_name(key) else plain[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        is_named = self.names is not None and is_name(key)
        self.view(np.ndarray)[(..., self.names.positions(key)) if is_named and self.names else key] = value

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain


def named(array: Array, names: Names | None) -> Array:
    if names is None:
        return array
    view = array.view(NamedArray)
    view.names = names
    return view
