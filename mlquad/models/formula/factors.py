"""Making and changing factors within a formula."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from mlquad.models.data.frames import label_text
from mlquad.models.formula import limits

_LISTED = "has listed levels"


@dataclass(frozen=True)
class Coded:
    """A factor, with what formulaic's C is to be told about its coding."""

    values: pd.Series
    coding: dict[str, Any] = field(default_factory=dict)


def as_factor(values: Any) -> pd.Series:
    return pd.Series(values.values if isinstance(values, Coded) else values).astype("category")


def has_order(factor: pd.Series) -> bool:
    """Whether the user has put its levels in order, in the data or in the formula."""
    return factor.cat.ordered or factor.attrs.get(_LISTED, False)


def coded(
    values: Any,
    contrasts: Any = None,
    *,
    levels: Sequence[Any] | None = None,
    labels: Sequence[Any] | None = None,
    spans_intercept: bool = True,
    ordered: bool = False,
) -> Coded:
    """formulaic's C and R's factor. An ordered factor is coded like any other."""
    factor = as_factor(values)
    # R's second argument is the levels. Contrasts are never a flat list.
    if isinstance(contrasts, list) and np.ndim(contrasts) == 1 and levels is None:
        levels = contrasts
        contrasts = None
    if levels is not None:
        if len(others := factor[~factor.isin(levels)]):
            raise ValueError(f"its levels lack {others.iloc[0]!r}")
        factor = factor.cat.set_categories(levels)
    if labels is not None:
        if levels is None:
            raise ValueError("labels need levels, to say which is whose")
        factor = factor.cat.rename_categories(labels)
    factor.attrs[_LISTED] = levels is not None
    return Coded(factor, {"contrasts": contrasts, "spans_intercept": spans_intercept})


@stateful_transform
def relevel(values: Any, ref: Any, _state: Any = None) -> pd.Series:
    factor = as_factor(values)
    if isinstance(ref, int):  # As in R, a number is a position.
        ref = _state.setdefault("level", dict(enumerate(factor.cat.categories, 1)).get(ref, f"number {ref}"))
    levels = sorted(factor.cat.categories, key=lambda level: label_text(level) != label_text(ref))
    # New data may lack the reference.
    if not _state.setdefault("has_reference", label_text(levels[0]) == label_text(ref)):
        raise ValueError(f"it has no level {ref!r}")
    return factor.cat.set_categories(levels)


def interaction(*parts: Any) -> pd.Series:
    """As in R, the first factor's levels change fastest."""
    texts = [as_text(part) for part in parts]
    joined = texts[0].str.cat(texts[1:], sep=".")
    order = np.lexsort([as_factor(part).cat.codes for part in parts])
    return pd.Series(pd.Categorical(joined, joined.iloc[order].unique()))


def as_text(values: Any) -> pd.Series:
    return as_factor(values).map(label_text).astype(str)


@stateful_transform
def as_number(values: Any, _state: Any = None) -> Any:
    """As in R: text is read as numbers, and a factor gives each level's position, from 1."""
    series = pd.Series(values.values if isinstance(values, Coded) else values)
    if series.dtype != "category":
        return pd.to_numeric(series).astype(float)
    positions = _state.setdefault("levels", series.cat.categories).get_indexer(series)
    if (positions < 0).any():
        raise ValueError(f"the fit had no level {series.iloc[positions.argmin()]!r}")
    return positions + 1.0


@stateful_transform
def as_whole_number(values: Any, _state: Any = None) -> Any:
    return np.trunc(as_number(values, _state=_state))


@stateful_transform
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    _state: Any = None,
) -> pd.Series:
    """R's cut. A number of intervals is spread over the fitted range."""
    if "edges" not in _state:
        if np.ndim(breaks) == 0:
            limits.require_columns(breaks, "it")
            breaks = pd.cut(x, breaks, retbins=True)[1]
        _state["edges"] = np.sort(breaks)
    edges = _state["edges"]
    if labels is False:
        raise ValueError("for the intervals' numbers, write as.numeric(cut(...))")
    if labels is None:
        opening, closing = "(]" if right else "[)"
        labels = [f"{opening}{low:g},{high:g}{closing}" for low, high in itertools.pairwise(edges)]
    positions = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        positions[np.asarray(x) == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if (is_outside := (positions < 0) | (positions >= len(edges) - 1)).any():
        raise ValueError(f"{np.asarray(x)[is_outside][0]:g} lies in none of the intervals")
    return pd.Series(pd.Categorical.from_codes(positions, labels, ordered=True))
