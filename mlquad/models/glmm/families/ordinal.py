"""Ordered categories, with P(y <= k) = F(cut_k - eta). A row's latent error lies between `lower` and `upper`."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.formula.factors import has_order
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.row_density import row_density
from mlquad.support import checks
from mlquad.support.checks import Array

_MOST_CATEGORIES = 200


@row_density
def _logit(upper: Any, lower: Any, y: Any, top: Any) -> Any:
    below = np.where(y == top, 0, special.log_expit(upper))
    above = np.where(y == 0, 0, special.log_expit(-lower))
    return below + above + np.where(y * (top - y) == 0, 0, np.log(-np.expm1(lower - upper)))


@row_density
def _probit(upper: Any, lower: Any, y: Any, top: Any) -> Any:
    # Only the lower tail keeps its digits, so an interval in the upper one is mirrored.
    is_mirrored = np.where(y == 0, 0, np.where(y == top, 1, upper + lower > 0))
    near = special.log_ndtr(np.where(is_mirrored, -lower, upper))
    far = special.log_ndtr(np.where(is_mirrored, -upper, lower))
    return near + np.where(y * (top - y) == 0, 0, np.log(-np.expm1(far - near)))


class Ordinal(Family):
    densities: ClassVar = {"logit": _logit, "probit": _probit}
    posterior_kind = PosteriorKind.SMOOTH_LOG_CONCAVE
    is_discrete = True
    is_bounded = True
    has_cuts = True
    effect_start = 1.0

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        if values.dtype == "category" and has_order(values):
            used = values.cat.remove_unused_categories()
            if unused := [
                frames.label_text(each) for each in values.cat.categories.difference(used.cat.categories)
            ]:
                self.notes.append(
                    f"No row has {values.name} = {', '.join(unused)}, so that is no category here."
                )
            codes, self.categories = used.cat.codes.to_numpy(), used.cat.categories
        else:
            codes, self.categories = self._in_numerical_order(values)
        if len(self.categories) < 2:
            raise ValueError(
                f"column {values.name!r} has one value, but an ordinal outcome needs two or more"
            )
        remedy = "Group the values, or use a family for numbers."
        checks.at_most(
            f"the number of categories of {values.name!r}", len(self.categories), _MOST_CATEGORIES, remedy
        )
        return codes.astype(float)

    def _in_numerical_order(self, values: pd.Series) -> tuple[Array, pd.Index]:
        try:
            numbers = frames.numbers(values)
        except ValueError as error:
            if values.dtype.kind == "f":
                raise
            # A list that could be pasted would be in some order, and seldom the right one.
            labels = ", ".join(sorted(repr(str(each)) for each in values.unique()[:12]))
            raise ValueError(
                f"{error}, or else labels with an order. Make it an ordered Categorical, or write the outcome as "
                f"ordered(column, levels=[lowest, ..., highest]). Its labels include {labels}"
            ) from None
        _, firsts, codes = np.unique(numbers, return_index=True, return_inverse=True)
        return codes, pd.Index(np.asarray(values)[firsts])

    def settings(self, rows: int) -> dict[str, float]:
        return {"top": len(self.categories) - 1}

    def probabilities(self, eta: Array, cuts: Array) -> Array:
        """With the categories on a new last axis."""
        edges = np.r_[-np.inf, cuts, np.inf] - eta[..., None]
        below, above = self.mean(edges, 1), self.mean(-edges, 1)
        return np.where(edges[..., :-1] > 0, -np.diff(above), np.diff(below))

    def describe(self) -> str:
        order = " < ".join(map(frames.label_text, self.categories))
        return f"Family ordinal with the {self.link} link: P(y <= k) = F(cut_k - eta), for {order}"
