"""A person's likelihood given their coefficients b: prod over cases of 1 / (1 + sum_j exp(gap_j' b))."""

from typing import Any

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorKind
from mlquad.estimation.integrands.linear_index import IndexLikelihood
from mlquad.estimation.integrands.nested import NestedLikelihood, Nesting
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.measures import Normal
from mlquad.models.choice.differences import ChoiceDifferences
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.tastes import Tastes
from mlquad.models.first_fit import fit_without_random_parts
from mlquad.models.logit.kernel import CENSORED, EXP, IDENTITY, NEGATIVE_EXP, LogitData, scratch_size
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

_LINKS = {"lognormal": EXP, "negative-lognormal": NEGATIVE_EXP, "censored-normal": CENSORED}
# The width of the stand-in for a censored coefficient's kink, in its standard deviations.
_KINK_WIDTH = 0.1


class LogitLikelihood(IndexLikelihood):
    """Its units are the people, or their single cases if tastes vary within them."""

    def __init__(self, choices: ChoiceData, differences: ChoiceDifferences, tastes: Tastes) -> None:
        count = len(tastes.names)
        arrays = LogitData(
            gaps=differences.gaps,
            offsets=differences.offsets,
            case_starts=differences.case_starts,
            unit_starts=np.arange(len(differences.case_starts)) if tastes.within else differences.unit_starts,
            links=np.array(
                [_LINKS.get(tastes.kinds.get(column, "fixed"), IDENTITY) for column in range(count)]
            ),
            kink_widths=np.ones(count),
            price=-1 if tastes.price is None else tastes.price,
        )
        scratch = scratch_size(count, int(np.diff(arrays.case_starts).max()))
        rows = np.diff(arrays.case_starts[arrays.unit_starts])
        super().__init__(
            tastes.mixing,
            arrays,
            scratch,
            range(len(rows)) if tastes.within else choices.layout.labels,
            rows + 8,
        )
        self.unit_name = choices.unit_name
        # A logit is log-concave in its coefficients, and so in u if they are linear in it.
        if set(tastes.kinds.values()) <= {"normal"} and tastes.price not in tastes.random:
            self.posterior_kind = PosteriorKind.SMOOTH_LOG_CONCAVE

    def kernel_data(self, theta: Array) -> LogitData:
        widths = _KINK_WIDTH * np.linalg.norm(self.mixing.loadings(theta), axis=1) + 1e-100
        return self.data._replace(kink_widths=widths)


def people_likelihood(choices: ChoiceData, differences: ChoiceDifferences, tastes: Tastes) -> Likelihood:
    likelihood = LogitLikelihood(choices, differences, tastes)
    if not tastes.within:
        return likelihood
    measures = Normal(len(tastes.kinds)), Normal(len(tastes.within))
    return NestedLikelihood(
        likelihood, Nesting(differences.unit_starts, choices.layout.labels, choices.unit_name, *measures)
    )


def plain_logit(
    choices: ChoiceData,
    differences: ChoiceDifferences,
    tastes: Tastes,
    constraints: Constraints,
    meter: Meter,
    executor: Any,
    unit: float = 1.0,
) -> Array:
    """The multinomial logit's coefficients, from which a model with these tastes and constraints starts."""
    plain = Tastes(choices.names, {})
    criterion = Criterion(
        integrand=LogitLikelihood(choices, differences, plain),
        constraints=tastes.implied_constraints(constraints, plain, unit),
        weights=choices.weights,
    )
    x = differences.counted_gaps
    return fit_without_random_parts(
        criterion, np.zeros(len(choices.names)), "mean", x, -np.ones(len(x)), meter, executor
    )
