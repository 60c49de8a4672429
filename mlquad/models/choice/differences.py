"""Each alternative that was not chosen less the chosen one. A choice depends on the attributes only through these."""

import numpy as np

from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.recombined import ILL_CONDITIONED, unconstrained_in
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.tastes import Tastes
from mlquad.models.data.rank import Gram
from mlquad.models.variances import entry_products, inseparable, nested_products
from mlquad.support.checks import Array


class ChoiceDifferences:
    def __init__(self, choices: ChoiceData) -> None:
        layout = choices.layout
        others = np.diff(layout.case_starts) - 1
        self.gaps = choices.x[~choices.chosen]
        self.gaps -= np.repeat(choices.x[choices.chosen], others, axis=0)
        self.offsets = choices.offset[~choices.chosen] - np.repeat(choices.offset[choices.chosen], others)
        if not len(self.gaps):
            raise ValueError(f"every case has a single alternative; check case={choices.case!r}")
        self.case_starts = np.r_[0, np.cumsum(others)]
        self.unit_starts = layout.unit_starts  # into the cases
        has_weight = np.repeat(choices.weights > 0, np.diff(self.case_starts[self.unit_starts]))
        self.counted_gaps = self.gaps if has_weight.all() else self.gaps[has_weight]
        self.gram = Gram(
            self.counted_gaps,
            choices.names,
            "it does not vary within any case. A person-level variable belongs in individual=, or in an interaction",
        )

    def require_identified(self, tastes: Tastes, constraints: Constraints, weights: Array) -> None:
        self.gram.require_full_rank(constraints.directions_in("mean"))
        covariance = tastes.covariance
        # A random scale multiplies every column, so this test does not apply to it.
        if not tastes.kinds or tastes.price in tastes.random:
            return
        z = self.gaps[:, tastes.random]
        if tastes.within:
            products = nested_products(
                z, self.case_starts, self.unit_starts, weights, covariance, len(tastes.kinds)
            )[0]
        else:
            products = entry_products(z, self.case_starts[self.unit_starts], weights, covariance)[0]
        is_normal = [tastes.kinds.get(column, "normal") == "normal" for column in tastes.random]
        is_linear = np.array(is_normal + [is_normal[i] and is_normal[j] for i, j in covariance.pairs])
        if names := inseparable(products, constraints, len(tastes.names), is_linear):
            raise ValueError(
                f"the data cannot separate {', '.join(names)}: nobody's choices tell them apart, so many values fit "
                "equally well. Drop a random coefficient or a correlation, or fix one of them."
            )

    def recombination(self, tastes: Tastes, constraints: Constraints) -> Array | None:
        """Only for columns whose coefficients are plain, free numbers."""
        plain = [
            k for k in unconstrained_in(constraints, "mean") if k not in tastes.random and k != tastes.price
        ]
        return self.gram.recombination([np.array(plain, dtype=int)], ILL_CONDITIONED)

    @property
    def spreads(self) -> Array:
        """Each attribute's typical difference."""
        return np.sqrt(np.einsum("ij,ij->j", self.gaps, self.gaps) / len(self.gaps))
