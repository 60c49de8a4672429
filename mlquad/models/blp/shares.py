"""The inversion of market shares for the mean utilities, for a batch of markets.

share_j = sum_i w_i exp(delta_j + mu_ji) / (1 + sum_k exp(delta_k + mu_ki)), over consumers i.
"""

import numpy as np

from mlquad.models.blp.choices import Choices, Consumers
from mlquad.support.checks import Array

_MOST_ITERATIONS = 500
_LONGEST_STEP = 8.0
_ACCURACY = 1e-12
_FARTHEST_TILT = 30.0
_MOST_ROUGH_STEPS = 4
# The last rough step's length over the first's. What is left after it is smaller again.
_ROUGH_ACCURACY = 0.03


class InversionError(ArithmeticError):
    def __init__(self, market: int, reason: str) -> None:
        super().__init__(market, reason)
        self.market = market
        self.reason = reason


class NearbyChoices:
    """The choices at any delta. They are found anew only far from where they last were."""

    def __init__(self, consumers: Consumers, delta: Array) -> None:
        self.consumers = consumers
        self._anchor_at(delta)

    def _anchor_at(self, delta: Array) -> None:
        self.anchor = delta.copy()
        self._choices = Choices(self.consumers, delta)

    def at(self, delta: Array, markets: Array | slice = slice(None)) -> Choices:
        if np.abs(delta - self.anchor).max() > _FARTHEST_TILT:
            self._anchor_at(delta)
        return self._choices.tilted((delta - self.anchor)[markets], markets)


def _log_outside(observed: Array, consumers: Consumers) -> Array:
    # Importance weights need not sum to 1.
    totals = consumers.nodes.weights.sum(axis=1) * consumers.agents.weights.sum(axis=1)
    return np.log(totals - observed.sum(axis=1))


def logit_start(observed: Array, consumers: Consumers) -> Array:
    """The mean utilities if every consumer had the mean tastes."""
    odds = np.log(np.where(consumers.is_real, observed, 1)) - _log_outside(observed, consumers)[:, None]
    return odds - consumers.nodes.mean - consumers.agents.mean


def invert(observed: Array, choices: NearbyChoices) -> tuple[Array, int]:
    """The mean utilities that give the observed shares, which are 0 for padding, and the passes that it took.

    It is Newton's method on log(share / outside share), which is linear in delta for a plain logit. A step
    that does not reduce the residual is halved, and after four halvings gives way to Berry's contraction.
    """
    consumers = choices.consumers
    is_real = consumers.is_real
    markets, width = observed.shape
    log_shares = np.log(np.where(is_real, observed, 1))
    log_outside = _log_outside(observed, consumers)
    start = choices.anchor
    delta = start.copy()
    base = start.copy()
    step = np.zeros_like(start)
    contraction = np.zeros_like(start)
    norm = np.full(markets, np.inf)
    halvings = np.zeros(markets, dtype=int)
    active = np.arange(markets)
    passes = 0
    for _ in range(_MOST_ITERATIONS):
        own = slice(None) if len(active) == markets else active
        here = choices.at(delta, own)
        products = here.pairs()
        shares = products.sum(axis=-1)
        if not np.isfinite(shares).all():
            market = active[np.isfinite(shares).all(axis=1).argmin()]
            raise InversionError(market, "the tastes are so dispersed that its shares cannot be computed")
        shares, rest, products = shares[:, :-1], shares[:, -1], products[:, :-1]
        real = is_real[own]
        passes += len(active)
        shares = np.where(real, shares, 1)
        is_negative = (shares < 0).any(axis=1) | (rest < 0)
        if (is_negative & ~np.isfinite(norm[own])).any():
            market = active[(is_negative & ~np.isfinite(norm[own])).argmax()]
            raise InversionError(
                market, "a share is negative, because the rule has negative weights; use Sobol or Product"
            )
        shares = np.maximum(shares, 1e-300)
        rest = np.maximum(rest, 1e-300)
        gaps = log_shares[own] - np.log(shares)
        residuals = np.where(real, gaps - (log_outside[own] - np.log(rest))[:, None], 0)
        sizes = np.linalg.norm(residuals, axis=1)
        is_done = np.abs(residuals).max(axis=1) < _ACCURACY * (1 + np.abs(delta[own]).max(axis=1) / 10)
        is_better = ~is_done & (sizes < norm[own])

        better = active[is_better]
        worse = active[~is_done & ~is_better]
        outside_slopes = np.where(real[..., None], products[:, None, :, -1], 0) / rest[:, None, None]
        slopes = np.eye(width) - products[..., :-1] / shares[..., None] + outside_slopes
        # Where agents are all but certain, the slopes vanish; the ridge keeps the step finite.
        ridged = slopes[is_better] + 1e-14 * np.eye(width)
        newton = np.linalg.solve(ridged, residuals[is_better, :, None])[..., 0]
        reach = np.maximum(_LONGEST_STEP, np.abs(residuals[is_better]).max(axis=1, keepdims=True))
        step[better] = newton / np.maximum(np.abs(newton).max(axis=1, keepdims=True) / reach, 1)
        base[better] = delta[better]
        contraction[better] = gaps[is_better]
        norm[better] = sizes[is_better]
        halvings[better] = 0
        step[worse] = step[worse] / 2
        halvings[worse] = halvings[worse] + 1
        stuck = worse[halvings[worse] > 4]
        step[stuck] = contraction[stuck]
        norm[stuck] = np.finfo(float).max
        moved = active[~is_done]
        delta[moved] = base[moved] + step[moved]
        # The error after a Newton step is about the square of its length, which needs no further pass to check.
        is_done[is_better] = np.abs(newton).max(axis=1) ** 2 < _ACCURACY / 10
        active = active[~is_done]
        if not len(active):
            return delta, passes
    is_signed = (consumers.nodes.weights[active[0]] < 0).any()
    cause = (
        "the rule has negative weights; use Sobol or Product"
        if is_signed
        else "the tastes may be too dispersed"
    )
    raise InversionError(
        active[0], f"no mean utilities give its shares within {_MOST_ITERATIONS} iterations; {cause}"
    )


def invert_roughly(observed: Array, choices: NearbyChoices, in_delta: Array) -> tuple[Array | None, int]:
    """Like `invert`, with every step along given slopes of the shares; None if those are too far off.

    The markets are runs of those that `in_delta` is for, each on other nodes. The move is right to second order in
    the nodes' error, as their bias needs.
    """
    consumers = choices.consumers
    is_real = consumers.is_real
    log_outside = _log_outside(observed, consumers)[:, None]
    shares = np.where(is_real, observed, 1)
    target = np.log(shares) - log_outside
    markets, width = in_delta.shape[:2]
    falls = (in_delta * is_real[:markets, :, None]).sum(axis=1) / np.exp(log_outside[:markets])
    slopes = in_delta / shares[:markets, :, None] + falls[:, None] * is_real[:markets, :, None]
    inverse = np.linalg.inv(slopes)
    delta = choices.anchor.copy()
    lengths = []
    for count in range(1, _MOST_ROUGH_STEPS + 1):
        found = choices.at(delta).shares()
        residuals = np.where(is_real, target - np.log(found[:, :-1] / found[:, -1:]), 0)
        step = (inverse @ residuals.reshape(-1, markets, width, 1)).reshape(delta.shape)
        lengths.append(np.abs(step).reshape(-1, markets, width).max(axis=(0, 2)))
        if not (lengths[-1] < _LONGEST_STEP).all():
            break
        delta += step
        if (lengths[-1] <= _ROUGH_ACCURACY * lengths[0] + _ACCURACY).all():
            return delta, count * len(delta)
    return None, count * len(delta)
