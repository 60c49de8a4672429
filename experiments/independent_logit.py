"""A mixed logit's likelihood and its gradient by importance sampling, with no code of mlquad's.

Each person's nodes come from the population and from two Student distributions, which a few rounds fit to the
posterior. The posterior's own score r has mean zero, and so has r u' + I, so both serve as control variates.
"""

import itertools

import numpy as np
from scipy import special, stats

# With four degrees of freedom, a chi-squared variable is -2 log of a product of two uniform ones.
FREEDOM = 4


def coefficients(kinds, in_money, indices):
    """(K, m), from the indices (K, m). In willingness-to-pay space the first attribute is the price."""
    values = indices.copy()
    for k, kind in enumerate(kinds):
        if kind.endswith("lognormal"):
            values[k] = np.exp(indices[k]) * (1 if kind == "lognormal" else -1)
        elif kind == "censored-normal":
            values[k] = np.maximum(indices[k], 0)
    return np.r_[-values[:1], values[1:] * values[0]] if in_money else values


def shaped(kinds, u):
    """Each random coefficient's own variable, from standard normal ones (dim, m)."""
    result = u.copy()
    for j, kind in enumerate(kind for kind in kinds if kind != "fixed"):
        if kind == "uniform":
            result[j] = 2 * special.ndtr(u[j]) - 1
        elif kind == "triangular":
            result[j] = np.sign(u[j]) * (1 - np.sqrt(2 * special.ndtr(-abs(u[j]))))
    return result


class IndependentLogit:
    """At the parameters `params`, named as in a fit. `names` are those of the means."""

    def __init__(self, params, names, kinds, in_money):
        self.kinds, self.in_money = kinds, in_money
        self.means = params[names].to_numpy()
        self.random = [k for k, kind in enumerate(kinds) if kind != "fixed"]
        self.dim = len(self.random)
        labels = {
            (i, j): f"cor.{names[self.random[i]]}:{names[self.random[j]]}"
            for i, j in itertools.combinations(range(self.dim), 2)
        }
        self.pairs = [pair for pair, label in labels.items() if label in params]
        correlations = np.eye(self.dim)
        for i, j in self.pairs:
            correlations[i, j] = correlations[j, i] = params[labels[i, j]]
        sd = params[[f"sd.{names[k]}" for k in self.random]].to_numpy()
        self.factor = sd[:, None] * np.linalg.cholesky(correlations + 1e-13 * np.eye(self.dim))
        self.entries = [(j, j) for j in range(self.dim)] + [(j, i) for i, j in self.pairs]

    def indices(self, u):
        indices = np.repeat(self.means[:, None], u.shape[1], axis=1)
        indices[self.random] += self.factor @ shaped(self.kinds, u)
        return indices

    def conditional(self, gaps, u):
        """The log-likelihood (m,) and its gradient in the coefficients, for gaps (cases, others, K) to the chosen."""
        flat = gaps.reshape(-1, gaps.shape[-1])
        odds = (flat @ coefficients(self.kinds, self.in_money, self.indices(u))).reshape(*gaps.shape[:2], -1)
        np.exp(np.minimum(odds, 200, out=odds), out=odds)
        totals = 1 + odds.sum(axis=1)
        odds /= totals[:, None]
        return -np.log(totals).sum(axis=0), -flat.T @ odds.reshape(len(flat), -1)

    def nodes(self, mean, root, standard):
        """Points (dim, m) and their log weights. `standard` holds normal and Student points."""
        normal, student = standard
        eighth = normal.shape[1] // 8
        parts = [
            normal[:, :eighth],
            mean + 2 * root @ student[:, eighth : 2 * eighth],
            mean + root @ student[:, 2 * eighth :],
        ]
        u = np.concatenate(parts, axis=1)
        squares = ((np.linalg.inv(root) @ (u - mean)) ** 2).sum(axis=0)
        constant = special.gammaln((FREEDOM + self.dim) / 2) - special.gammaln(FREEDOM / 2)
        constant -= self.dim / 2 * np.log(FREEDOM / 2) + np.log(np.diag(root)).sum()
        densities = sum(
            share
            * np.exp(constant)
            / scale**self.dim
            * (1 + squares / scale**2 / FREEDOM) ** (-(FREEDOM + self.dim) / 2)
            for share, scale in [(1 / 8, 2), (6 / 8, 1)]
        )
        log_population = -(u**2).sum(axis=0) / 2
        return u, log_population - np.log((densities + np.exp(log_population) / 8) * u.shape[1])

    def person(self, gaps, few, many):
        """The log-likelihood, and its gradient in the means and the factor's entries."""
        mean, covariance = np.zeros((self.dim, 1)), np.eye(self.dim)
        for standard in [few] * (3 + len(gaps) // 25) + [many]:
            u, log_weights = self.nodes(mean, np.linalg.cholesky(covariance), standard)
            logs, slopes = self.conditional(gaps, u)
            weights = special.softmax(logs + log_weights)
            trust = 1 / (1 + 3 * weights @ weights)
            mean = u @ weights[:, None]
            covariance = trust * ((u - mean) * weights) @ (u - mean).T + (1 - trust) * covariance / 2
        indices = self.indices(u)
        at = coefficients(self.kinds, self.in_money, indices)
        in_indices = np.array([
            (slopes * (coefficients(self.kinds, self.in_money, indices + move[:, None]) - at)).sum(axis=0) / 1e-7
            for move in 1e-7 * np.eye(len(indices))
        ])  # fmt: skip
        own = shaped(self.kinds, u)
        scores = np.r_[in_indices, [in_indices[self.random[i]] * own[j] for i, j in self.entries]]
        pull = self.factor.T @ in_indices[self.random] * (shaped(self.kinds, u + 1e-7) - own) / 1e-7 - u
        controls = np.r_[pull, (pull[:, None] * u + np.eye(self.dim)[..., None]).reshape(self.dim**2, -1)]
        design = np.r_[np.ones_like(u[:1]), controls]
        gradient = np.linalg.lstsq((design * weights) @ design.T, (design * weights) @ scores.T)[0][0]
        return special.logsumexp(logs + log_weights), gradient

    def reported_slopes(self):
        """The derivatives of the means, deviations and correlations in the means and the factor's entries."""
        slopes = np.eye(len(self.means) + len(self.entries))
        for position, entry in enumerate(self.entries, len(self.means)):
            factor = self.factor.astype(complex)
            factor[entry] += 1e-30j
            sd = np.sqrt((factor**2).sum(axis=1))
            correlations = [factor[i] @ factor[j] / sd[i] / sd[j] for i, j in self.pairs]
            slopes[len(self.means) :, position] = np.r_[sd, correlations].imag * 1e30
        return slopes

    def at_the_maximum(self, people, covariance, level, seed):
        """The log-likelihood there, and the Newton step to it, for a fit's covariance and each person's gaps."""
        rng = np.random.default_rng(seed)
        net = (stats.qmc.Sobol(self.dim + 2, bits=52, rng=rng).random_base2(level).T * 2.0**52).astype(
            np.int64
        )

        def standard(size):
            """With a digital shift of their own, so that no two people share an error."""
            cube = ((net[:, :size] ^ rng.integers(2**52, size=(len(net), 1))) + 0.5) / 2.0**52
            normal = special.ndtri(cube[2:])
            return normal, normal / np.sqrt(-np.log(cube[0] * cube[1]) / 2)

        llf, gradient = 0.0, 0.0
        for gaps in people:
            value, score = self.person(gaps, standard(512), standard(2**level))
            llf, gradient = llf + value, gradient + score
        in_reported = np.linalg.lstsq(self.reported_slopes().T, gradient, rcond=1e-9)[0]
        step = covariance @ in_reported
        return llf + step @ in_reported / 2, step
