"""Market shares of random-coefficients logit demand, and their inversion, for a batch of markets.

share_j = sum_i w_i exp(delta_j + mu_ji) / (1 + sum_k exp(delta_k + mu_ki)), over agents i.

Arrays are padded to the batch's largest market: `mu` is (markets, products, agents), -inf for padding.
"""

import numpy as np

from mlquad.support.checks import Array

_MOST_ITERATIONS = 500
_LONGEST_STEP = 8.0
_ACCURACY = 1e-12
_FARTHEST_TILT = 30.0


class InversionError(ArithmeticError):
    def __init__(self, market: int, reason: str) -> None:
        super().__init__(market, reason)
        self.market = market
        self.reason = reason


def probabilities(delta: Array, mu: Array) -> tuple[Array, Array]:
    """Each agent's probabilities of the products, and of the outside good, whose utility is zero."""
    odds = mu + delta[..., None]
    top = odds.max(axis=1, initial=0)
    odds -= top[:, None]
    np.exp(odds, out=odds)
    outside = np.exp(-top)
    inverse = 1 / (outside + odds.sum(axis=1))
    odds *= inverse[:, None]
    return odds, outside * inverse


def share_slopes(inside: Array, weighted: Array, is_real: Array) -> Array:
    """d share / d delta, with the identity for padding."""
    slopes = -weighted @ inside.mT
    products = np.arange(slopes.shape[1])
    slopes[:, products, products] += np.where(is_real, weighted.sum(axis=-1), 1)
    return slopes


class _Tilted:
    """Shares and their slopes near a point. A move of delta only rescales the odds there, which is cheap."""

    def __init__(self, delta: Array, mu: Array, weights: Array) -> None:
        self._anchor = delta.copy()
        self._mu = mu
        self._weights = weights
        self._inside, self._outside = probabilities(delta, mu)

    def at(self, delta: Array, markets: Array | slice) -> tuple[Array, Array, Array]:
        """The shares, the outside good's, and E[p_j p_k] with the outside good as a last column k."""
        if len(far := np.flatnonzero(np.abs(delta - self._anchor).max(axis=1) > _FARTHEST_TILT)):
            self._anchor[far] = delta[far]
            self._inside[far], self._outside[far] = probabilities(delta[far], self._mu[far])
        inside, outside = self._inside[markets], self._outside[markets]
        tilts = np.exp((delta - self._anchor)[markets])
        inverses = 1 / (outside + (tilts[:, None] @ inside)[:, 0])
        once = self._weights[markets] * inverses
        twice = inside * (once * inverses)[:, None]
        products = np.concatenate([twice @ inside.mT * tilts[:, None], twice @ outside[..., None]], axis=-1)
        return (
            tilts * (inside @ once[..., None])[..., 0],
            (outside * once).sum(axis=-1),
            products * tilts[..., None],
        )


def invert(observed: Array, mu: Array, weights: Array, start: Array | None = None) -> tuple[Array, int]:
    """The mean utilities that give the observed shares, which are 0 for padding, and the passes over `mu` it took.

    It is Newton's method on log(share / outside share), which is linear in delta for a plain logit. A step
    that does not reduce the residual is halved, and after four halvings gives way to Berry's contraction.
    """
    is_real = observed > 0
    log_shares = np.log(np.where(is_real, observed, 1))
    # Importance weights need not sum to 1.
    totals = weights.sum(axis=1)
    log_outside = np.log(totals - observed.sum(axis=1))
    if start is None:
        mean_mu = (np.where(is_real[..., None], mu, 0) @ weights[..., None])[..., 0] / totals[:, None]
        start = log_shares - log_outside[:, None] - mean_mu
    delta = start.copy()
    base = start.copy()
    step = np.zeros_like(start)
    contraction = np.zeros_like(start)
    norm = np.full(len(mu), np.inf)
    halvings = np.zeros(len(mu), dtype=int)
    active = np.arange(len(mu))
    passes = 0
    tilted = _Tilted(delta, mu, weights)
    for _ in range(_MOST_ITERATIONS):
        own = slice(None) if len(active) == len(mu) else active
        shares, rest, products = tilted.at(delta, own)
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
        slopes = np.eye(mu.shape[1]) - products[..., :-1] / shares[..., None] + outside_slopes
        # Where agents are all but certain, the slopes vanish; the ridge keeps the step finite.
        ridged = slopes[is_better] + 1e-14 * np.eye(mu.shape[1])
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
    is_signed = (weights[active[0]] < 0).any()
    cause = (
        "the rule has negative weights; use Sobol or Product"
        if is_signed
        else "the tastes may be too dispersed"
    )
    raise InversionError(
        active[0], f"no mean utilities give its shares within {_MOST_ITERATIONS} iterations; {cause}"
    )
