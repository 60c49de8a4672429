"""Finishes a likelihood that has kinks in theta and no integral to smooth them, such as a median regression.

Its maximum lies on a kink, where no gradient is zero, so the last steps follow the shortest mean of gradients sampled
nearby (Burke, Lewis and Overton 2005). Its curvature is a density of kinks, which only a wide window can measure.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.estimation.optimise.covariance import score_spread
from mlquad.estimation.optimise.trust_region import Local, Optimum, Quadratic
from mlquad.estimation.refine.workbench import Workbench
from mlquad.support.checks import Array

OVER_KINKS = "exact, smoothing the Hessian over kinks"
# Relative to one unit's standard error: the step of the usual differences, and the widest window.
_NARROW = 3e-4
_WIDEST = 0.4
# A smooth objective's curvature changes by less than this between neighbouring steps.
_SMOOTH = 0.01
# In standard errors.
_FIRST_RADIUS = 0.1
_LAST_RADIUS = 0.003
_FLAT = 0.01
_MOST_STEPS = 200


class OverKinks:
    def __init__(self, bench: Workbench, optimum: Optimum) -> None:
        self._bench = bench
        self._objective = bench.objective
        self._optimum = optimum
        self._measure(optimum.local)

    def _measure(self, local: Local) -> None:
        self._spread = score_spread(local.totals["scores"], self._bench.weights, None)
        information = np.diag(self._spread)
        self._has_scores = self._optimum.interior & (information > 0)
        self._scale = np.sqrt(self._bench.weights.sum() / np.where(self._has_scores, information, np.inf))

    def finished(self) -> Optimum:
        """The same optimum, if the likelihood is smooth there or cannot be computed around it."""
        objective = self._objective
        design = objective.design
        objective.design = replace(design, wants_curvature=False)
        try:
            if not self._has_scores.any() or not self._has_kinks():
                return self._optimum
            theta = self._optimum.local.theta
            # The standard errors that measure the first climb may be from far off.
            for _ in range(2):
                theta = self._climbed(theta)
                self._measure(objective.local(theta))
            hessian = self._hessian(theta)
            objective.design = design
            local = replace(objective.local(theta), hessian=hessian, gradient=np.zeros_like(theta))
        except (NotFiniteError, np.linalg.LinAlgError):
            return self._optimum
        finally:
            objective.design = design
        distance = Quadratic(objective, local, local.scale(0)).distance
        failure = (
            None if np.isfinite(distance) else "the likelihood has kinks, and does not bend down across them"
        )
        return Optimum(local, self._optimum.interior, np.zeros_like(theta), distance, failure)

    def _has_kinks(self) -> bool:
        likelihood = self._bench.integrand
        assert isinstance(likelihood, Likelihood)
        if likelihood.wide_step is not None or not likelihood.may_hide_kinks:
            return likelihood.wide_step is not None
        local = self._optimum.local
        for k in np.flatnonzero(self._has_scores).tolist():
            moves = [self._move(local.theta, k, step) for step in (_NARROW, 10 * _NARROW)]
            if not moves[0][k]:
                continue
            narrow, wider = (
                sum(self._objective.value(local.theta + sign * move) - local.value for sign in (1, -1))
                / move[k] ** 2
                for move in moves
            )
            # Scores that have all but vanished, as at a standard deviation of zero, give far too long a step.
            if abs(wider) * moves[1][k] ** 2 > 1e-3 * (
                self._bench.weights.sum() + 50 * self._bench.weights.max()
            ):
                continue
            is_straight = abs(wider) < _SMOOTH**2 * self._spread[k, k]
            if is_straight or abs(narrow - wider) > _SMOOTH * max(abs(wider), self._spread[k, k]):
                return True
        return False

    def _move(self, theta: Array, k: int, step: float) -> Array:
        low, high = self._objective.bounds
        length = min(step * self._scale[k], theta[k] - low[k], high[k] - theta[k])
        return length * np.eye(len(theta))[k]

    def _gradient(self, theta: Array) -> Array:
        return self._objective.local(np.clip(theta, *self._objective.bounds)).gradient

    def _climbed(self, theta: Array) -> Array:
        own = self._has_scores
        root = np.eye(len(own))[:, own] @ np.linalg.inv(np.linalg.cholesky(self._spread[np.ix_(own, own)])).T
        rng = self._bench.stream.child("kinks").generator()
        value = self._objective.value(theta)
        radius = _FIRST_RADIUS
        for _ in range(_MOST_STEPS):
            offsets = rng.normal(size=(own.sum() + 2, own.sum())) * radius / np.sqrt(own.sum())
            slope = _shortest_mean(
                np.array([self._gradient(theta + root @ each) for each in (*offsets, *-offsets)]) @ root
            )
            length = float(np.linalg.norm(slope))
            trials = []
            if length > _FLAT:
                moves = np.outer(radius / length * 2.0 ** np.arange(-2, 6), root @ slope)
                trials = list(np.clip(theta + moves, *self._objective.bounds))
            values = [self._value(each) for each in trials]
            if trials and max(values) > value:
                theta, value = trials[np.argmax(values)], max(values)
            elif radius > _LAST_RADIUS:
                radius /= 3
            elif length < self._bench.options.tol:
                return theta
        raise NotFiniteError("the steps do not settle")

    def _value(self, theta: Array) -> float:
        try:
            return self._objective.value(theta)
        except NotFiniteError:
            return -np.inf

    def _column(self, theta: Array, k: int, step: float) -> Array:
        move = self._move(theta, k, step)
        return (self._gradient(theta + move) - self._gradient(theta - move)) / (2 * move[k])

    def _hessian(self, theta: Array) -> Array:
        """A parameter that crosses no kink keeps a short step, which is more exact."""
        # The window's noise and bias fall alike at this rate, if the kinks' density has a cusp.
        window = min(2 * np.count_nonzero(self._bench.weights) ** (-1 / 3), _WIDEST)
        columns = self._optimum.local.hessian.copy()
        is_smooth = np.zeros(len(theta), bool)
        for k in np.flatnonzero(self._has_scores).tolist():
            short, longer = (self._column(theta, k, window / share) for share in (32, 8))
            is_smooth[k] = abs(short[k] - longer[k]) < 2 * _SMOOTH * -short[k]
            columns[:, k] = short if is_smooth[k] else self._column(theta, k, window)
        trust = np.where(is_smooth, 1e6, 1.0) * self._has_scores + 1e-6
        return (columns * trust + (columns * trust).T) / (trust + trust[:, None])


def _shortest_mean(vectors: Array) -> Array:
    """The point of their convex hull that is nearest to zero."""
    weights = optimize.nnls(
        np.r_[vectors.T, np.ones((1, len(vectors)))], np.r_[np.zeros(vectors.shape[1]), 1]
    )[0]
    return weights @ vectors / weights.sum()
