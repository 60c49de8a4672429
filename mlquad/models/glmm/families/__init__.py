"""The outcome distributions, one a file. A line here makes one available, in Python and on the command line."""

from importlib import import_module
from typing import Any

from mlquad.support import checks

# Each family's name, and its module and class. They load on first use, since the command's help lists the names.
FAMILIES = {
    "binomial": "binomial.Binomial",
    "ordinal": "ordinal.Ordinal",
    "poisson": "poisson.Poisson",
    "negative-binomial": "negative_binomial.NegativeBinomial",
    "gamma": "gamma.Gamma",
    "inverse-gaussian": "inverse_gaussian.InverseGaussian",
    "gaussian": "gaussian.Gaussian",
    "laplace": "laplace.Laplace",
}


def family_named(name: str, link: str | None, quantile: float | None) -> Any:
    module, class_name = FAMILIES[checks.one_of("family", name, FAMILIES)].split(".")
    return getattr(import_module(f"{__name__}.{module}"), class_name)(name, link, quantile)
