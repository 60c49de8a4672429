"""From a row for each case to a row for each alternative."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlquad.models.data import frames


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
    if wide.columns.has_duplicates:
        raise ValueError(f"data has two columns named {wide.columns[wide.columns.duplicated()][0]!r}")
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
