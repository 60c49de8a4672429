"""Simulated choices: person i picks the largest x' b_i + e, for Gumbel errors e."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mlquad.models.choice.random_columns import correlated_columns, random_columns
from mlquad.models.choice.tastes import DISTRIBUTIONS, Tastes
from mlquad.support import checks
from mlquad.support.streams import Stream, resolve_seed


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

    `params` has a fit's names: "x", "sd.x" and "cor.x:y", and for a deviation in each choice "sd_within.x" and
    "cor_within.x:y". A coefficient with an "sd." is normal, unless `random` names another of `MixedLogit`'s
    distributions. Each person has `cases` choices.

    >>> mq.simulate_choices({"x": 1.0, "sd.x": 0.5}, people=10, cases=4, seed=0).shape
    (120, 5)
    """
    shape = (
        checks.integer("people", people),
        checks.integer("cases", cases),
        checks.integer("alternatives", alternatives, 2),
    )
    given = dict(params)
    names = [name for name in given if not name.startswith(("sd.", "cor.", "sd_within.", "cor_within."))]
    if not names or {"id", "case", "alt", "choice"} & set(names):
        raise ValueError("params needs at least one coefficient, and none named id, case, alt or choice")
    kinds = random_columns(
        {name: "normal" for name in names if f"sd.{name}" in given} | dict(random or {}),
        names,
        {},
        DISTRIBUTIONS,
    )
    within = [column for column, name in enumerate(names) if f"sd_within.{name}" in given]
    tastes = Tastes(names, kinds, correlated_columns(True, kinds, names, {}, within), within=within)
    for name in [name for name in given if name not in tastes.parameters.names]:
        kind, _, pair = name.partition(".")
        given[f"{kind}.{':'.join(pair.split(':')[::-1])}"] = given.pop(name)
    theta = tastes.parameters.from_report(np.nan_to_num(tastes.parameters.named_values(given, "params")))

    rng = Stream(resolve_seed(seed)).child("choices").generator()
    points = rng.normal(size=(people, len(kinds), 1))
    if within:
        points = np.concatenate(
            [points.repeat(cases, axis=-1), rng.normal(size=(people, len(within), cases))], axis=1
        )
    beta = np.broadcast_to(tastes.coefficients(theta, points), (people, len(names), cases))
    x = rng.normal(size=(len(names), *shape))
    best = (np.einsum("kitj,ikt->itj", x, beta) + rng.gumbel(size=shape)).argmax(axis=-1)
    rows = np.arange(x[0].size)
    columns = {"id": rows // (cases * alternatives), "case": rows // alternatives, "alt": rows % alternatives}
    columns["choice"] = (best[..., None] == np.arange(alternatives)).ravel().astype(int)
    return pd.DataFrame(columns | {name: values.ravel() for name, values in zip(names, x, strict=True)})
