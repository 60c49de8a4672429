import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mlquad as mq
from mlquad.compiler.evaluator import Evaluator
from mlquad.compiler.quantiles import overwrite_with_quantiles

SPECIAL = [0, -1, 1, np.inf, -np.inf, np.nan, 1e-310, 1e308, 709.7, 710, -745, -746]


@pytest.mark.parametrize("function", [np.exp, np.log, np.log1p, np.sqrt, np.abs, np.sin])
def test_elementary_functions_match_numpy(function):
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=50_000) * 10 ** rng.uniform(-12, 2.5, 50_000), SPECIAL]
    f = Evaluator(mq.compiled(lambda x: function(x[0])))
    with np.errstate(all="ignore"):
        assert_allclose(f(x[:, None]), function(x), rtol=1e-15, atol=5e-324)
    assert "vector code" in f.path


def test_quantiles_match_scipy():
    rng = np.random.default_rng(0)
    p = np.r_[rng.random(50_003), 10 ** -rng.uniform(0, 300, 5000), 1 - 2.0**-53, 0.5]
    assert_allclose(overwrite_with_quantiles(p.copy()), special.ndtri(p), rtol=3e-15)
    strided = p[:6000].reshape(10, 20, 30).transpose(2, 0, 1)[::2]
    assert_allclose(special.ndtri(strided), overwrite_with_quantiles(strided), rtol=3e-15)
