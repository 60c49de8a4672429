"""Reads `inner`: a measure or a rule, or one of those for each of two nested levels."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mlquad.measures import Measure, Normal
from mlquad.rules.adapters import as_hierarchy
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support.checks import Array


class UserLevels(NamedTuple):
    source: Hierarchy | Measure | None  # what defines the whole of u
    rule: Any  # as `Options.inner` takes it
    measures: tuple[Measure, Measure] | None = None  # if there are two levels


class _Pair(Measure):
    """Two independent measures, one after the other."""

    def __init__(self, first: Measure, second: Measure) -> None:
        self._parts = first, second
        self.dim = first.dim + second.dim
        self._freeze()

    def _by_part(self, method: str, points: Array) -> list[Array]:
        halves = np.split(points, [self._parts[0].dim], axis=-1)
        return [getattr(part, method)(half) for part, half in zip(self._parts, halves, strict=True)]

    def from_cube(self, cube: Array) -> Array:
        return np.concatenate(self._by_part("from_cube", cube), axis=-1)

    def to_cube(self, points: Array) -> Array:
        return np.concatenate(self._by_part("to_cube", points), axis=-1)

    def log_density(self, points: Array) -> Array:
        return np.add(*self._by_part("log_density", points))


def read_levels(inner: Any, J: float | None, is_nested: bool) -> UserLevels:
    if inner is None and J is not None:
        raise ValueError("J fixes the nodes of an integral, but inner is None")
    is_list = isinstance(inner, list | tuple)
    if is_nested != is_list or (is_list and (len(inner) != 2 or any(each is None for each in inner))):
        raise ValueError(
            "two nested levels take panel=[outer, inner], and as inner a measure or a rule for each, such as "
            "[mq.Normal(1), mq.Normal(1)]. One level takes one of each"
        )
    if not is_nested:
        return _one_level(inner)
    levels = [_one_level(each) for each in inner]
    first, second = (each.source if each.rule is None else each.rule.measure for each in levels)
    if not (isinstance(first, Measure) and isinstance(second, Measure)):
        raise ValueError(
            "each of two nested levels needs a measure, or a rule that has one. A Quadrature has none"
        )
    joint: Measure = _Pair(first, second)
    if isinstance(first, Normal) and isinstance(second, Normal):
        joint = Normal(joint.dim, np.r_[first.mean, second.mean], linalg.block_diag(first.cov, second.cov))
    return UserLevels(joint, [each.rule for each in levels], (first, second))


def _one_level(inner: Any) -> UserLevels:
    if inner is None or isinstance(inner, Measure):
        return UserLevels(inner, None)
    if isinstance(inner, type) and issubclass(inner, Measure):
        raise TypeError(f"inner must be a measure with its dimension, such as mq.{inner.__name__}(1)")
    rule = as_hierarchy("inner", inner)
    return UserLevels(rule, rule)
