"""Special functions of lanes, for kernels to call."""

import math
from typing import Any

import numpy as np

from mlquad.compiler.kernels import helper
from mlquad.compiler.lanes import scaled_tail, where_positive

_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)


@helper
def log_cdf_and_slope(t: Any) -> tuple[Any, Any]:
    """log Phi(t) and its derivative. Neither underflows in the lower tail."""
    scaled = scaled_tail(abs(t))
    bell = np.exp(-0.5 * t * t)
    ratio = where_positive(t, 1 - scaled * bell, scaled)
    log_cdf = np.log(ratio) - where_positive(t, 0.0, 0.5 * t * t)
    return log_cdf, where_positive(t, bell, 1.0) * _DENSITY_AT_ZERO / ratio
