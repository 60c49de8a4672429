"""Reshaping and simulating choice data."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlquad.models import frames
from mlquad.models.base import correlated_columns, named_start, random_columns
from mlquad.models.tastes import DISTRIBUTIONS, Tastes
from mlquad.support import checks
from mlquad.support.streams import Stream, resolve_seed


def wide_to_long(
    data: Any, choice: Hashable | None, alternatives: Sequence[Any] | Mapping[str, Any], sep: str = "_"
) -> pd.DataFrame:
    """Turn one row for each case into one for each alternative, with new columns "case" and "alt".

    Columns named like `price_car` or `car_price` become `price`; an alternative without such a column gets
    NaN. The others are repeated. `choice`, which names the chosen alternative, becomes 0 or 1; pass None
    if there is none. If it holds codes, map names to them in `alternatives`, as in {"train": 1, "car": 2}.

    >>> import pandas as pd
    >>> mq.wide_to_long(pd.DataFrame({"mode": ["car"], "cost_bus": [2], "cost_car": [5]}), "mode", ["bus", "car"])
       case  alt  mode  cost
    0     0  bus     0     2
    1     0  car     1     5
    """
    wide = frames.as_frame(data)
    codes = (
        dict(alternatives) if isinstance(alternatives, Mapping) else {label: label for label in alternatives}
    )
    varying: dict[str, dict[Any, Hashable]] = {}
    for name in wide.columns:
        # Longer labels first, so that cost_car_pool does not go to "pool".
        for label in sorted(codes, key=lambda label: -len(str(label))):
            rests = str(name).removesuffix(f"{sep}{label}"), str(name).removeprefix(f"{label}{sep}")
            if attribute := next((rest for rest in rests if rest != str(name)), None):
                if varying.setdefault(attribute, {}).setdefault(label, name) != name:
                    raise ValueError(
                        f"both {name!r} and {varying[attribute][label]!r} give {attribute!r} for {label}"
                    )
                break
    if not varying:
        raise ValueError(
            f"no column is named like 'price{sep}{next(iter(codes), '')}'; check alternatives and sep"
        )
    shared = wide.drop(columns=[name for own in varying.values() for name in own.values()]).reset_index(
        drop=True
    )
    if clashes := [name for name in ("case", "alt", *varying) if name in shared.columns]:
        raise ValueError(f"the data already have a column {clashes[0]!r}; rename it")
    if choice is not None:
        picked = frames.column(wide, choice)
        frames.refuse(picked, ~picked.isin(list(codes.values())).to_numpy(), f"one of {list(codes.values())}")

    parts = []
    for label, code in codes.items():
        part = shared.assign(
            **{
                attribute: wide[own[label]].to_numpy() if label in own else np.nan
                for attribute, own in varying.items()
            }
        )
        if choice is not None:
            part[choice] = (shared[choice] == code).astype(int)
        part.insert(0, "alt", label)
        parts.append(part)
    long = pd.concat(parts).sort_index(kind="stable").rename_axis("case").reset_index()
    long["alt"] = pd.Categorical(long["alt"], categories=list(codes))
    return long


def simulate_choices(
    params: Mapping[str, float],
    people: int,
    cases: int = 5,
    alternatives: int = 3,
    *,
    random: Mapping[str, str] | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Draw a mixed logit panel with standard normal attributes, in columns id, case, alt, choice and those.

    `params` has a fit's names: "x", "sd.x" and "cor.x:y". A coefficient with an "sd." is normal, unless
    `random` names another of `MixedLogit`'s distributions. Each person has `cases` choices.

    >>> mq.simulate_choices({"x": 1.0, "sd.x": 0.5}, people=10, cases=4, seed=0).shape
    (120, 5)
    """
    shape = (
        checks.integer("people", people),
        checks.integer("cases", cases),
        checks.integer("alternatives", alternatives, 2),
    )
    given = dict(params)
    names = [name for name in given if not name.startswith(("sd.", "cor."))]
    if not names or {"id", "case", "alt", "choice"} & set(names):
        raise ValueError("params needs at least one coefficient, and none named id, case, alt or choice")
    kinds = random_columns(
        {name: "normal" for name in names if f"sd.{name}" in given} | dict(random or {}),
        names,
        {},
        DISTRIBUTIONS,
    )
    tastes = Tastes(names, kinds, correlated_columns(True, kinds, names, {}))
    for name in [name for name in given if name.startswith("cor.") and name not in tastes.mixing.names]:
        given["cor." + ":".join(name[4:].split(":")[::-1])] = given.pop(name)
    theta = tastes.mixing.from_report(np.nan_to_num(named_start(given, tastes.mixing.names)))

    rng = Stream(resolve_seed(seed)).child("choices").generator()
    beta = tastes.coefficients(theta, rng.normal(size=(people, len(kinds), 1)))[..., 0]
    x = rng.normal(size=(len(names), *shape))
    best = (np.einsum("kitj,ik->itj", x, beta) + rng.gumbel(size=shape)).argmax(axis=-1)
    rows = np.arange(x[0].size)
    columns = {"id": rows // (cases * alternatives), "case": rows // alternatives, "alt": rows % alternatives}
    columns["choice"] = (best[..., None] == np.arange(alternatives)).ravel().astype(int)
    return pd.DataFrame(columns | {name: values.ravel() for name, values in zip(names, x, strict=True)})
