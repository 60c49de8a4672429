"""What a GLMM needs to know of an outcome's distribution. Each file in families/ holds one subclass.

Its `densities` are functions of the linear predictor eta, marked `@row_density`, which derives all else from them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.support import checks
from mlquad.support.checks import Array

_INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": np.positive,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}
_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": np.positive,
    "log": np.log,
    "logit": special.logit,
    "probit": special.ndtri,
    "cloglog": lambda mean: np.log(-np.log1p(-mean)),
}


class Family(ABC):
    # Each link's log density, the default first. None is an inverse link, which normal effects could take to zero.
    densities: ClassVar[dict[str, Any]]
    shape_name: ClassVar[str | None] = None  # the name of the density's `shape`, if it has one
    largest_shape: ClassVar[float] = np.inf
    # Discrete outcomes can be separated, which a first fit without random effects reveals. Their residuals say
    # little about those effects, which start at `effect_start`.
    is_discrete: ClassVar[bool] = False
    effect_start: ClassVar[float] = 0.5
    takes_trials: ClassVar[bool] = False
    is_bounded: ClassVar[bool] = False  # on both sides, so that ever larger effects can explain the outcomes
    # With cuts there is no intercept, and the density reads `upper` and `lower` in the place of eta.
    has_cuts: ClassVar[bool] = False
    # A family whose log density is concave in eta may say so, which allows cheaper nodes.
    posterior_kind: ClassVar[PosteriorKind] = PosteriorKind.ANY

    def __init__(self, name: str, link: str | None, quantile: float | None) -> None:
        if quantile is not None:
            raise ValueError(
                f"quantile belongs to family='laplace', and lies between 0 and 1; got {quantile}"
            )
        self.name = name
        self.link = checks.one_of(
            f"the link of the {name} family", link or next(iter(self.densities)), self.densities
        )
        self.quantile: float | None = None
        self.categories = pd.Index([])  # between the cuts
        self.notes: list[str] = []

    @abstractmethod
    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        """The column as numbers. `frames.refuse` names the first row that the family cannot have."""

    def settings(self, rows: int) -> dict[str, float]:
        """Further numbers that the density reads by name, for a data set of this size."""
        return {}

    def density_for(self, y: Array, trials: Array) -> Any:
        """What the kernel gets."""
        kind = self.densities[self.link]
        return kind(kind.traced.table(len(y), {"y": y, "trials": trials} | self.settings(len(y))))

    def mean(self, eta: Array, shape: float) -> Array:
        """What `predict` gives. A family whose mean is not the inverse link of eta overrides it."""
        return _INVERSE_LINKS[self.link](eta)

    def working_outcome(self, y: Array, trials: Array) -> Array:
        """The outcome on the scale of eta, roughly. The start is its least-squares fit."""
        return _LINKS[self.link](y + 0.5 if self.is_discrete else y)

    def start_shift(self, residuals: Array) -> float:
        """What to add to that fit, for a family whose eta is not the mean."""
        return 0.0

    def shape_start(self, y: Array, spread: float) -> float:
        """For residuals of this standard deviation on the working scale."""
        return 2.0

    def describe(self) -> str:
        return f"Family {self.name} with the {self.link} link"
