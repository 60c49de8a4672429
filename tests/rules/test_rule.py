import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import mlquad as mq
from mlquad.rules.random.sobol import net_points
from mlquad.rules.wrappers.optimal_weights import sobolev_kernel


@pytest.mark.parametrize(
    ("nodes", "weights", "message"),
    [
        ([0, 1], [0.5, 0.7], "sum is 1.2"),
        ([0, 1], [0.5, np.nan], "sum is nan"),
        ([0, np.inf], [0.5, 0.5], "nodes holds inf"),
        ([0, 1, 2], [0.5, 0.5], r"shape \(3,\)"),
        ([], [], "at least 1"),
    ],
)
def test_bad_quadrature(nodes, weights, message):
    with pytest.raises(ValueError, match=message):
        mq.Quadrature(nodes, weights)


def test_quadrature_leaves_the_users_arrays_alone():
    nodes = np.array([[0.0], [1.0]])
    q = mq.Quadrature(nodes, [0.5, 0.5])
    nodes[0] = 7
    assert q.nodes[0, 0] == 0


def test_starting_at():
    rule = mq.Sobol(mq.Normal(2), seed=1)
    assert_array_equal(rule.starting_at(3).starting_at(2).at(2).nodes, rule.at(5).nodes)
    assert rule.starting_at(3).max_level == 30


def test_unseeded_rule_can_be_repeated():
    rule = mq.MonteCarlo(mq.Uniform(2))
    assert_array_equal(rule.at(4).nodes, mq.MonteCarlo(mq.Uniform(2), rule.seed).at(4).nodes)
    assert rule.seed != mq.MonteCarlo(mq.Uniform(2)).seed


def test_net_points_match_qmcpy():
    import qmcpy

    net = qmcpy.DigitalNetB2(3, seed=5, randomize="LMS", t=52)
    expected = net.gen_samples(512, return_binary=True, warn=False)
    for start, stop in [(0, 512), (37, 301), (255, 256), (128, 256)]:
        assert_array_equal(net_points(net.gen_mats[0], start, stop).T, expected[start:stop])


def test_sample_ends_with_every_row():
    data, weights = np.arange(11.0), np.r_[np.zeros(8), 1, 2, 5]
    rule = mq.Sample(data, weights, seed=0)
    assert [len(rule.at(level)) for level in (1, 2, 3, 4, 9)] == [2, 4, 8, 11, 11]
    assert rule.at(1).weights.min() > 0
    assert mq.integrate(lambda x: x[:, 0], rule, 30).value == pytest.approx(np.average(data, weights=weights))


def test_sample_names_a_missing_value():
    with pytest.raises(ValueError, match="row 1, column 0"):
        mq.Sample([[1, 2], [np.nan, 3]])


@pytest.mark.parametrize("smoothness", [1, 2, 3])
def test_sobolev_kernel_has_mean_one(smoothness):
    def kernel(y):
        return sobolev_kernel(np.array([[0.3]]), np.array([[y]]), smoothness)[0, 0]

    assert integrate.quad(kernel, 0, 1, points=[0.3])[0] == pytest.approx(1, abs=1e-13)


def test_optimal_weights_solve_the_dense_system():
    q = mq.OptimalWeights(mq.MonteCarlo(mq.Uniform(3), seed=0), smoothness=1).at(6)
    x, y = q.nodes[:, None], q.nodes[None]
    gram = (1 + (x - 0.5) * (y - 0.5) + ((x - y) ** 2 - abs(x - y) + 1 / 6) / 2).prod(axis=-1)
    weights = np.linalg.solve(gram, np.ones(64))
    assert_allclose(q.weights, weights / weights.sum(), atol=1e-10)


@pytest.mark.parametrize(("dim", "bound"), [(2, 1e-7), (4, 1e-6), (12, 2e-4)])
def test_optimal_weights_accuracy(dim, bound):
    rule = mq.OptimalWeights(mq.MonteCarlo(mq.Uniform(dim), seed=0))
    value = mq.integrate(lambda x: np.exp(x.mean(axis=1)), rule, 10).value
    assert abs(value - (dim * np.expm1(1 / dim)) ** dim) < bound


def test_optimal_weights_on_observed_data_need_their_distribution():
    sample = mq.Sample(stats.beta(1, 1).rvs(200, random_state=0), seed=0)
    with pytest.raises(ValueError, match="pass measure="):
        mq.OptimalWeights(sample)
    rule = mq.OptimalWeights(sample, measure=mq.Uniform(1))
    assert mq.integrate(lambda x: np.exp(x[:, 0]), rule, 8).value == pytest.approx(np.e - 1, abs=1e-6)
    with pytest.raises(ValueError, match="outside the support"):
        mq.OptimalWeights(sample, measure=mq.Uniform(1, high=0.5)).at(8)
    with pytest.raises(ValueError, match="4,096"):
        mq.OptimalWeights(mq.Sobol(mq.Uniform(1))).at(13)
