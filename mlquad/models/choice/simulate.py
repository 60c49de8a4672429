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
    for name in [name for name in given if name.startswith("cor.") and name not in tastes.parameters.names]:
        given["cor." + ":".join(name[4:].split(":")[::-1])] = given.pop(name)
    theta = tastes.parameters.from_report(np.nan_to_num(tastes.parameters.named_values(given, "params")))

    rng = Stream(resolve_seed(seed)).child("choices").generator()
    beta = tastes.coefficients(theta, rng.normal(size=(people, len(kinds), 1)))[..., 0]
    x = rng.normal(size=(len(names), *shape))
    best = (np.einsum("kitj,ik->itj", x, beta) + rng.gumbel(size=shape)).argmax(axis=-1)
    rows = np.arange(x[0].size)
    columns = {"id": rows // (cases * alternatives), "case": rows // alternatives, "alt": rows % alternatives}
    columns["choice"] = (best[..., None] == np.arange(alternatives)).ravel().astype(int)
    return pd.DataFrame(columns | {name: values.ravel() for name, values in zip(names, x, strict=True)})
