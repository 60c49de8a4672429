"""The outcome distributions of a GLMM: what they accept, where to start, and their constants."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from mlquad.models.data import frames
from mlquad.models.glmm import kernel as codes
from mlquad.support import checks
from mlquad.support.checks import Array

# Each family's links, the default first. An inverse link could meet zero under normal effects, so none is offered.
_LINKS = {
    "binomial": {"logit": codes.LOGIT, "probit": codes.PROBIT, "cloglog": codes.CLOGLOG},
    "poisson": {"log": codes.POISSON},
    "negative-binomial": {"log": codes.NEGATIVE_BINOMIAL},
    "gamma": {"log": codes.GAMMA},
    "inverse-gaussian": {"log": codes.INVERSE_GAUSSIAN},
    "gaussian": {"identity": codes.GAUSSIAN},
    "laplace": {"identity": codes.LAPLACE},
}
_SHAPE_NAMES = {
    "negative-binomial": "shape",
    "gamma": "shape",
    "inverse-gaussian": "shape",
    "gaussian": "sigma",
    "laplace": "scale",
}
# Beyond this shape a negative binomial is a Poisson, and its gamma functions cancel to rounding.
LARGEST_LOG_SHAPE = float(np.log(1e5))


@dataclass(frozen=True)
class Family:
    name: str
    link: str
    quantile: float

    @classmethod
    def of(cls, name: str, link: str | None, quantile: float | None) -> Self:
        links = _LINKS[checks.one_of("family", name, _LINKS)]
        if quantile is not None and (name != "laplace" or checks.positive("quantile", quantile) >= 1):
            raise ValueError(
                f"quantile belongs to family='laplace', and lies between 0 and 1; got {quantile}"
            )
        return cls(
            name,
            checks.one_of(f"the link of the {name} family", link or next(iter(links)), links),
            float(quantile or 0.5),
        )

    @property
    def code(self) -> int:
        return _LINKS[self.name][self.link]

    @property
    def shape_name(self) -> str | None:
        return _SHAPE_NAMES.get(self.name)

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        if self.name == "binomial" and trials is None:
            if values.dtype == "category" and len(values.cat.categories) == 2 and values.cat.ordered:
                return values.cat.codes.to_numpy(float)
            try:
                return frames.binary(values).astype(float)
            except ValueError as error:
                raise ValueError(
                    f"{error}. For counts give trials=; for other labels write I(y == 'label') ~ ..."
                ) from None
        y = frames.numbers(values)
        if self.name in ("binomial", "poisson", "negative-binomial"):
            frames.refuse(values, (y < 0) | (y % 1 != 0), "counts")
        if trials is not None:
            frames.refuse(values, y > trials, "no more than the trials")
        if self.name in ("gamma", "inverse-gaussian"):
            frames.refuse(values, y <= 0, "positive numbers")
        return y

    def mean(self, eta: Array) -> Array:
        if self.link == "cloglog":
            return -np.expm1(-np.exp(eta))
        return {"logit": special.expit, "probit": special.ndtr, "log": np.exp, "identity": np.positive}[
            self.link
        ](eta)

    def working_outcome(self, y: Array, trials: Array) -> Array:
        """The outcome on the scale of the linear predictor, roughly."""
        if self.name == "binomial":
            return special.logit((y + 0.5) / (trials + 1)) / (1 if self.link == "logit" else 1.7)
        return (
            y
            if self.link == "identity"
            else np.log(y + 0.5 * (self.name in ("poisson", "negative-binomial")))
        )

    def log_shape_start(self, y: Array, spread: float) -> float:
        """For residuals of this standard deviation on the working scale."""
        starts = {
            "gamma": spread**-2,
            "inverse-gaussian": np.median(y) / spread**2,
            "gaussian": spread,
            "laplace": spread / 3,
        }
        return float(np.log(starts.get(self.name, 2.0)))

    def constants(self, y: Array, trials: Array, kappa: float) -> Array:
        """What the kernel leaves out of each row's log-likelihood, and two derivatives in kappa: (3, rows)."""
        shape, zero = np.exp(kappa), np.zeros_like(y)
        if self.name == "binomial":
            parts = [-special.betaln(y + 1, trials - y + 1) - np.log1p(trials), 0, 0]
        elif self.name == "poisson":
            parts = [-special.gammaln(y + 1), 0, 0]
        elif self.name == "negative-binomial":
            slope = shape * (special.digamma(y + shape) - special.digamma(shape))
            bend = slope + shape**2 * (special.polygamma(1, y + shape) - special.polygamma(1, shape))
            parts = [-special.betaln(y + 1, shape) - np.log(y + shape), slope, bend]
        elif self.name == "gamma":
            slope = shape * (kappa + 1 - special.digamma(shape) + np.log(y))
            bend = slope + shape - shape**2 * special.polygamma(1, shape)
            parts = [shape * kappa - special.gammaln(shape) + (shape - 1) * np.log(y), slope, bend]
        elif self.name == "inverse-gaussian":
            parts = [(kappa - np.log(2 * np.pi) - 3 * np.log(y)) / 2, 0.5, 0]
        else:
            height = (
                np.log(self.quantile * (1 - self.quantile))
                if self.name == "laplace"
                else -np.log(2 * np.pi) / 2
            )
            parts = [height - kappa, -1, 0]
        return np.array([zero + part for part in parts])
