"""Cholesky factors of estimated covariance matrices, which rounding can leave slightly indefinite."""

import numpy as np

from mlquad.support.checks import Array

# Relative to a matrix's own diagonal.
_SMALLEST_EIGENVALUE = 1e-12
# The weight of the old proposal against a measured shape, in effective nodes: for the mean, and for each dimension
# of the covariance, which takes more to measure.
_OLD_MEAN_NODES = 4
_OLD_COVARIANCE_NODES = 6


def safe_cholesky(covariances: Array) -> Array:
    """For a stack of matrices. A proposal need only be about right, so a faulty one is mended, not refused."""
    try:
        factors = np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        pass
    else:
        if np.isfinite(factors).all():
            return factors
    identity = np.eye(covariances.shape[-1])
    is_finite = np.isfinite(covariances).all(axis=(-2, -1), keepdims=True)
    covariances = np.where(is_finite, covariances, identity)
    scales = np.sqrt(np.maximum(np.abs(np.diagonal(covariances, axis1=-2, axis2=-1)), 1e-200))
    values, axes = np.linalg.eigh(covariances / scales[..., None] / scales[..., None, :])
    floor = _SMALLEST_EIGENVALUE * np.maximum(values.max(axis=-1, keepdims=True), 1)
    mended = (axes * np.maximum(values, floor)[..., None, :]) @ axes.mT
    return scales[..., None] * np.linalg.cholesky(mended)


def matched_moments(
    centre: Array, factor: Array, mean: Array, covariance: Array, effective_size: Array
) -> tuple[Array, Array]:
    """Centres and factors moved towards measured moments, as far as their effective sample sizes warrant."""
    size = effective_size[:, None]
    centre = (size * mean + _OLD_MEAN_NODES * centre) / (size + _OLD_MEAN_NODES)
    trust = (size / (size + _OLD_COVARIANCE_NODES * centre.shape[1]))[..., None]
    return centre, safe_cholesky(trust * covariance + (1 - trust) * factor @ factor.mT)
