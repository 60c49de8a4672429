"""Reads `random`, `within` and `correlated`, whose names stand for a column or for all columns of a term."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mlquad.support import checks


def random_columns(
    random: Any, names: Sequence[str], columns_of: Mapping[str, Sequence[str]], kinds: Sequence[str]
) -> dict[int, str]:
    """The distribution of each random column, in the columns' order. A key may name a whole term."""
    if random is None:
        return {}
    if not isinstance(random, Mapping):
        raise TypeError(f"random must map names to distributions, as in {{{names[0]!r}: 'normal'}}")
    chosen: dict[int, str] = {}
    # A single column's entry overrides that of its term.
    for key in sorted(random, key=lambda key: key in names):
        kind = checks.one_of(f"the distribution of {key!r}", random[key], kinds)
        chosen |= dict.fromkeys(columns_named(key, "random", names, columns_of), kind)
    return {column: kind for column, kind in sorted(chosen.items()) if kind != "fixed"}


def columns_named(
    key: str, argument: str, names: Sequence[str], columns_of: Mapping[str, Sequence[str]]
) -> list[int]:
    columns = [key] if key in names else [name for name in columns_of.get(key, []) if name in names]
    if not columns:
        raise ValueError(f"{argument} names {key!r}, but the model's coefficients are {', '.join(names)}")
    return [names.index(name) for name in columns]


def correlated_columns(
    correlated: bool | Sequence[str],
    kinds: Mapping[int, str],
    names: Sequence[str],
    columns_of: Mapping[str, Sequence[str]],
    within: Sequence[int] = (),
) -> list[int]:
    eligible = sorted(
        {column for column, kind in kinds.items() if kind not in ("uniform", "triangular")} | {*within}
    )
    if isinstance(correlated, bool | np.bool_):
        return eligible if correlated else []
    keys = [correlated] if isinstance(correlated, str) else correlated
    columns = sorted(
        {column for key in keys for column in columns_named(key, "correlated", names, columns_of)}
    )
    if unfit := [names[column] for column in columns if column not in eligible]:
        raise ValueError(f"{unfit[0]!r} cannot be correlated: it must be random, and built on a normal")
    return columns


def within_columns(
    within: Any, kinds: Mapping[int, str], names: Sequence[str], columns_of: Mapping[str, Sequence[str]]
) -> list[int]:
    if isinstance(within, Mapping | bool) or not isinstance(within, Iterable | None):
        raise TypeError(f"within must list names, as in [{names[0]!r}]; their deviations are always normal")
    keys = [within] if isinstance(within, str) else [] if within is None else within
    columns = sorted({column for key in keys for column in columns_named(key, "within", names, columns_of)})
    if columns and not kinds:
        raise ValueError(
            "within needs a random coefficient between people too. Tastes that vary only from choice to choice are "
            "random= without panel="
        )
    return columns
