"""The mixed probit's likelihood E_b prod_t E_u genz_t(u, b): the coefficients outside, and Genz's transform inside."""

from functools import partial

import numpy as np

from mlquad.compiler.kernels import aligned
from mlquad.estimation.integrands.inner_level import InnerLevel
from mlquad.estimation.integrands.two_levels import NodeValues, TwoLevelLikelihood
from mlquad.measures import Normal
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.tastes import Tastes
from mlquad.models.probit.orthants import Orthants
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array


class MixedProbitLikelihood(TwoLevelLikelihood):
    can_centre = True
    precision = 1e-7

    def __init__(self, orthants: Orthants, tastes: Tastes, choices: ChoiceData) -> None:
        self._orthants = orthants
        self._mixing = tastes.mixing
        self._parameters = tastes.parameters
        self._starts = choices.layout.unit_starts
        self.labels = choices.layout.labels
        self.unit_name = choices.unit_name
        self.dim = tastes.mixing.dim
        self.measure = Normal(self.dim)
        self.inner_level = InnerLevel(orthants.dim - 1, self._starts)
        self.work = np.add.reduceat(32 * orthants.sizes + 32, self._starts[:-1])

    def given_outer(
        self, theta: Array, units: Array, points: Array, cube: Array, wants_scores: bool
    ) -> NodeValues:
        orthants = self._orthants
        mixing = self._mixing
        cases = rows_of(self._starts, units)
        counts = np.diff(self._starts)[units]
        points = np.broadcast_to(points, (len(units), *points.shape[1:]))
        gaps = orthants.gaps[cases]
        factors, slopes = orthants.factors(self._parameters.part(theta, "errors"), cases)
        bounds = (
            gaps @ mixing.indices(theta, points).repeat(counts, axis=0) + orthants.offsets[cases, :, None]
        )
        if orthants.dim == 1:  # A binary choice has no inner integral.
            cube = cube[:, :, :1]
        log_u = aligned(cube.shape)
        np.log(cube, out=log_u)
        logs, gradients = orthants.logs(
            cases, bounds, factors, log_u.reshape(*cube.shape[:3], -1), points.shape[-1], wants_scores
        )
        by_unit = partial(np.add.reduceat, indices=np.cumsum(counts) - counts)
        evaluations = logs.size * cube.shape[2]
        if not wants_scores:
            return NodeValues(by_unit(logs), None, evaluations)
        in_beta = by_unit(gaps.mT @ gradients[:, : orthants.dim])
        in_errors = by_unit(slopes.mT @ gradients[:, orthants.dim :])
        in_factor = in_beta[:, mixing.random[mixing.covariance.rows]] * points[:, mixing.covariance.columns]
        in_shift = mixing.factor(theta).T @ in_beta[:, mixing.random] - points
        scores = np.concatenate([in_beta, in_factor, in_errors, in_shift], axis=1)
        return NodeValues(by_unit(logs), scores, evaluations)
