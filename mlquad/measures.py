"""Probability measures, and their maps from and to the unit cube."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mlquad.support import checks
from mlquad.support.checks import Array, Frozen

# Two nodes of this dimension fill the largest Quadrature.
MAX_DIM = 2**26
MAX_NORMAL_DIM = 100_000
# A covariance matrix of this dimension takes 5 GB.
MAX_MATRIX_DIM = 25_000
_LEAST_UNIT = 2.0**-53


class Measure(Frozen, ABC):
    """A probability measure on R^dim. Every array has the coordinates on its last axis."""

    dim: int
    # The one-dimensional distribution of which this measure is an affine image, if there is one.
    standard: str | None = None

    @abstractmethod
    def from_cube(self, cube: Array) -> Array:
        """Map uniform points, strictly inside the unit cube, to points with this distribution."""

    @abstractmethod
    def to_cube(self, points: Array) -> Array:
        """The inverse of `from_cube`."""

    @abstractmethod
    def log_density(self, points: Array) -> Array: ...

    def from_scratch_cube(self, cube: Array) -> Array:
        """`from_cube` to rounding, for an array that may be overwritten."""
        return self.from_cube(cube)

    def from_standard(self, points: Array) -> Array:
        """The map from independent `standard` coordinates, which are uniform for a measure that names none."""
        return self.from_cube(points)

    def from_scores(self, scores: Array) -> Array:
        """The map from independent standard normal coordinates."""
        return self.from_cube(np.clip(special.ndtr(scores), _LEAST_UNIT, 1 - _LEAST_UNIT))

    def to_scores(self, points: Array) -> Array:
        """The inverse of `from_scores`."""
        return special.ndtri(np.clip(self.to_cube(points), _LEAST_UNIT, 1 - _LEAST_UNIT))

    @property
    def is_bounded(self) -> bool:
        return False

    def is_same_as(self, other: "Measure") -> bool:
        if self is other:
            return True
        if type(self) is not type(other) or self.dim != other.dim or self.standard is None:
            return False
        # An affine map is known by the origin and the unit vectors.
        rows = max(2**20 // self.dim, 1)
        blocks = (np.eye(min(rows, self.dim + 1 - k), self.dim, k) for k in range(0, self.dim + 1, rows))
        return all(np.array_equal(self.from_standard(each), other.from_standard(each)) for each in blocks)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim})"


class Uniform(Measure):
    """The uniform distribution on a box. `low` and `high` are numbers or have shape (dim,).

    >>> mq.Product(mq.Uniform(1, low=2, high=4)).at(1).nodes
    array([[3.]])
    """

    standard = "uniform"

    def __init__(self, dim: int, low: ArrayLike = 0, high: ArrayLike = 1) -> None:
        self.dim = _dimension("Uniform", dim, MAX_DIM)
        self.low = checks.vector("low", low, self.dim)
        self.high = checks.vector("high", high, self.dim)
        if (self.low >= self.high).any():
            raise ValueError(f"low must be below high in every coordinate, got {self.low} and {self.high}")
        self._freeze()

    def from_standard(self, points: Array) -> Array:
        if not self.low.any() and (self.high == 1).all():
            return points
        return self.low + (self.high - self.low) * points

    def from_cube(self, cube: Array) -> Array:
        return self.from_standard(cube)

    def to_cube(self, points: Array) -> Array:
        return (points - self.low) / (self.high - self.low)

    def log_density(self, points: Array) -> Array:
        inside = ((points >= self.low) & (points <= self.high)).all(axis=-1)
        return np.where(inside, -np.log(self.high - self.low).sum(), -np.inf)

    @property
    def is_bounded(self) -> bool:
        return True


class Normal(Measure):
    """The normal distribution N(mean, cov), standard by default.

    `mean` is a number or has shape (dim,). `cov` has shape (dim, dim), or holds the variances of
    independent coordinates as a number or with shape (dim,). Nodes are mean + L x, with L L' = cov.

    `factor` chooses L: "cholesky", or "principal" for the eigenvectors times their standard deviations,
    largest first. That puts most of the variance on a rule's first coordinates, which are its best, and
    often saves `Sobol` most of its nodes on a path or on strongly correlated variables.

    >>> q = mq.Product(mq.Normal(2, cov=[[1, 0.5], [0.5, 1]])).exact_to(2)
    >>> round(float(q.weights @ q.nodes.prod(axis=1)), 12)
    0.5
    """

    standard = "normal"
    _ranks: Array | None = (
        None  # for independent principal components: the rule's coordinate that each one takes
    )

    def __init__(
        self,
        dim: int,
        mean: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        *,
        factor: str = "cholesky",
    ) -> None:
        is_principal = checks.one_of("factor", factor, ("cholesky", "principal")) == "principal"
        self.dim = _dimension("Normal", dim, MAX_NORMAL_DIM)
        self.mean = checks.vector("mean", 0 if mean is None else mean, self.dim)
        if self.dim > MAX_MATRIX_DIM and np.ndim(cov) > 1:  # type: ignore[arg-type]
            self._require_room_for_matrix()
        given = checks.finite_array("cov", 1 if cov is None else cov)
        # Independent coordinates keep vectors for the covariance and its factor, so memory is linear in dim.
        if given.ndim < 2:
            self._cov = checks.vector("cov", given, self.dim)
            if (smallest := self._cov.min()) <= 0:
                raise ValueError(f"cov is not positive definite: its smallest eigenvalue is {smallest:.3g}")
            self._factor = None if cov is None else np.sqrt(self._cov)
            if is_principal and (np.diff(self._cov) > 0).any():
                self._ranks = np.argsort(np.argsort(-self._cov, kind="stable"))
        elif given.shape == (self.dim, self.dim):
            self._cov = given
            self._factor = checks.cholesky("cov", given)
            if is_principal:
                self._factor = _principal_factor(self._factor)
        else:
            raise ValueError(f"cov must have shape ({self.dim}, {self.dim}), got {given.shape}")
        self._freeze()

    @cached_property
    def cov(self) -> Array:
        self._require_room_for_matrix()
        return self._cov if self._cov.ndim == 2 else checks.read_only(np.diag(self._cov))

    def _require_room_for_matrix(self) -> None:
        remedy = "Independent coordinates need only their variances, with shape (dim,)."
        checks.at_most("the dimension of a covariance matrix", self.dim, MAX_MATRIX_DIM, remedy)

    def from_standard(self, points: Array) -> Array:
        if self._factor is not None and self._factor.ndim == 1:
            points = (points if self._ranks is None else points[..., self._ranks]) * self._factor
        elif (
            self._factor is not None
            and points.ndim == 3
            and points.mT.flags.c_contiguous
            and points.shape[1] >= 16
        ):
            # Nets come with one coordinate after another, and would have to be copied for a single product.
            product = np.empty((self.dim, *points.shape[:2]))
            points = np.matmul(self._factor, points.mT, out=product.swapaxes(0, 1)).mT
        elif self._factor is not None:
            points = (points.reshape(-1, self.dim) @ self._factor.T).reshape(points.shape)
        return points + self.mean if self.mean.any() else points

    def to_standard(self, points: Array) -> Array:
        centred = points - self.mean
        if self._factor is None:
            return centred
        if self._factor.ndim == 2:
            return centred @ self._inverse_factor.T
        return (centred / self._factor)[..., slice(None) if self._ranks is None else np.argsort(self._ranks)]

    @cached_property
    def _inverse_factor(self) -> Array:
        assert self._factor is not None
        return np.linalg.inv(self._factor)

    def from_scores(self, scores: Array) -> Array:
        return self.from_standard(scores)

    def to_scores(self, points: Array) -> Array:
        return self.to_standard(points)

    def from_cube(self, cube: Array) -> Array:
        return self.from_standard(special.ndtri(cube))

    def from_scratch_cube(self, cube: Array) -> Array:
        if cube.size < 2**15:  # Small problems never pay for loading numba.
            return self.from_cube(cube)
        from mlquad.compiler.quantiles import overwrite_with_quantiles

        return self.from_standard(overwrite_with_quantiles(cube))

    def to_cube(self, points: Array) -> Array:
        return special.ndtr(self.to_standard(points))

    def log_density(self, points: Array) -> Array:
        factor = np.ones(1) if self._factor is None else self._factor
        log_scale = np.log(factor).sum() if factor.ndim == 1 else np.linalg.slogdet(factor)[1]
        squares = (self.to_standard(points) ** 2).sum(axis=-1)
        return -0.5 * (squares + self.dim * np.log(2 * np.pi)) - log_scale


def _principal_factor(cholesky: Array) -> Array:
    """L times a rotation, which keeps L L' to rounding however far apart the variances are."""
    axes, _, rotation = np.linalg.svd(cholesky)
    # An axis's sign is arbitrary, and would differ between versions of LAPACK.
    leading = (np.abs(axes) > np.abs(axes).max(axis=0) / 2).argmax(axis=0)
    return cholesky @ rotation.T * np.sign(axes[leading, np.arange(len(axes))])


class Exponential(Measure):
    """Independent exponential coordinates with density rate * exp(-rate * x).

    >>> mq.Product(mq.Exponential(1, rate=4)).at(1).nodes
    array([[0.25]])
    """

    standard = "exponential"

    def __init__(self, dim: int, rate: ArrayLike = 1) -> None:
        self.dim = _dimension("Exponential", dim, MAX_DIM)
        self.rate = checks.vector("rate", rate, self.dim)
        if (self.rate <= 0).any():
            raise ValueError(f"rate must be positive, got {self.rate}")
        self._freeze()

    def from_standard(self, points: Array) -> Array:
        return points / self.rate

    def from_cube(self, cube: Array) -> Array:
        return -np.log1p(-cube) / self.rate

    def to_cube(self, points: Array) -> Array:
        return -np.expm1(-self.rate * points)

    def from_scores(self, scores: Array) -> Array:
        return -special.log_ndtr(-scores) / self.rate

    def to_scores(self, points: Array) -> Array:
        return -special.ndtri_exp(-np.maximum(self.rate * points, _LEAST_UNIT))

    def log_density(self, points: Array) -> Array:
        return np.where(points >= 0, np.log(self.rate) - self.rate * points, -np.inf).sum(axis=-1)


class Independent(Measure):
    """Independent coordinates, each a frozen scipy.stats distribution, reached through its quantile function.

    >>> from scipy import stats
    >>> mq.Independent(stats.beta(2, 3), stats.t(5)).dim
    2
    """

    def __init__(self, *distributions: Any) -> None:
        if not distributions:
            raise ValueError("Independent needs at least one frozen scipy.stats distribution")
        for position, distribution in enumerate(distributions):
            if not hasattr(distribution, "dist") or not hasattr(distribution, "ppf"):
                raise TypeError(
                    f"distribution {position} must be a frozen scipy.stats distribution such as "
                    f"stats.beta(2, 3), got {distribution!r}"
                )
            median = distribution.ppf(0.5)
            if np.ndim(median) or not np.isfinite(median):
                raise ValueError(
                    f"distribution {position} needs valid scalar parameters; its median is {median}"
                )
        self.distributions = distributions
        self.dim = len(distributions)
        self._freeze()

    def _by_coordinate(self, method: str, points: Array) -> Array:
        columns = [getattr(each, method)(points[..., k]) for k, each in enumerate(self.distributions)]
        return np.stack(columns, axis=-1)

    def from_cube(self, cube: Array) -> Array:
        points = self._by_coordinate("ppf", cube)
        # A discrete distribution's ppf(0) lies one below its support.
        return np.maximum(points, [each.support()[0] for each in self.distributions])

    def to_cube(self, points: Array) -> Array:
        return self._by_coordinate("cdf", points)

    def from_scores(self, scores: Array) -> Array:
        # The upper tail has its own quantile function, since probabilities near 1 are too coarse.
        tails = np.maximum(special.ndtr(-np.abs(scores)), 1e-100)
        far = np.where(scores > 0, self._by_coordinate("isf", tails), self.from_cube(tails))
        # Not every distribution can compute that far out.
        return far if np.isfinite(far).all() else np.where(np.isfinite(far), far, super().from_scores(scores))

    def log_density(self, points: Array) -> Array:
        if not self.is_continuous:
            raise TypeError("a density is needed here, so every distribution must be continuous")
        return self._by_coordinate("logpdf", points).sum(axis=-1)

    @property
    def is_continuous(self) -> bool:
        return all(hasattr(each.dist, "logpdf") for each in self.distributions)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([each.support() for each in self.distributions]).all())


def _dimension(measure: str, dim: int, limit: int) -> int:
    return checks.at_most(f"the dimension of {measure}", checks.integer("dim", dim), limit)


def as_measure(measure: object) -> Measure:
    if not isinstance(measure, Measure):
        raise TypeError(f"measure must be a measure such as mq.Normal(2) or mq.Uniform(2), got {measure!r}")
    return measure
