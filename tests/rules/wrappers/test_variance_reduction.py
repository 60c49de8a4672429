import numpy as np
import pytest
from scipy import stats

import mlquad as mq

LINE = mq.Normal(1)


def estimates(build, f, level, seeds=300):
    return np.array([mq.integrate(f, build(seed), level).value for seed in range(seeds)])


@pytest.mark.parametrize(
    ("build", "level"),
    [
        (lambda seed: mq.Antithetic(mq.MonteCarlo(LINE, seed)), 6),
        (lambda seed: mq.ImportanceSampling(mq.MonteCarlo(mq.Normal(1, mean=0.25), seed), LINE), 6),
        (lambda seed: mq.ControlVariates(mq.MonteCarlo(LINE, seed), lambda x: np.c_[x, x**2], [0, 1]), 1),
    ],
)
def test_unbiased_with_less_variance(build, level):
    def f(x):
        return np.exp(0.3 * x[:, 0])

    plain, reduced = estimates(lambda seed: mq.MonteCarlo(LINE, seed), f, 6), estimates(build, f, level)
    assert reduced.std() < plain.std() / 2.5
    assert abs(reduced.mean() - np.exp(0.045)) < 3 * reduced.std() / 300**0.5


@pytest.mark.parametrize("log", [False, True])
def test_importance_sampling_reaches_a_rare_inner_event(log):
    def phi(u, z):
        hit = u[..., 0] > 5
        return np.where(hit, 0, -np.inf) if log else hit

    inner = mq.ImportanceSampling(mq.Sobol(mq.Normal(1, mean=5), 0), LINE)
    result = mq.nested_integrate(
        lambda z, t: t if log else np.log(t), phi, mq.Sample([0.0]), inner, atol=1e-3, log=log
    )
    assert result.value == pytest.approx(stats.norm.logsf(5), abs=1.5e-3)


def test_pruning_keeps_the_heavy_nodes():
    full, pruned = (mq.Product(mq.Normal(3), prune=prune).exact_to(13) for prune in (0, 1e-4))
    kept = full.weights >= 1e-4 * full.weights.max()
    np.testing.assert_array_equal(pruned.nodes, full.nodes[kept])
    np.testing.assert_allclose(pruned.weights, full.weights[kept] / full.weights[kept].sum())
    assert pruned.absolute_weight_sum == pytest.approx(1)
    assert mq.Smolyak(mq.Normal(5), "gauss").exact_to(3).absolute_weight_sum == pytest.approx(9)
