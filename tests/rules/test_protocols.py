"""Every rule keeps the promises of the protocols that it declares, and a user's rule needs none of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import mlquad as mq
from mlquad.rules import protocols
from mlquad.rules.adapters import as_hierarchy
from mlquad.support.streams import Stream
from tests.rules.test_catalogue import RULES as CATALOGUE

ROWS = np.random.default_rng(0).random((11, 2))
RULES = [
    *CATALOGUE,
    *(rule.starting_at(2) for rule in CATALOGUE if rule.protocols),
    mq.Sample(ROWS, np.arange(11), seed=0),
    as_hierarchy("rule", mq.Quadrature(ROWS, np.full(11, 1 / 11))),
]
STREAM = Stream(0)
COPIES = 2000
PROBE_MEAN = 1 / 3 + 1 / 4
# The statistical checks number a few hundred, so each may fail by chance only very rarely.
RARE = 1e-6
FAR = stats.norm.isf(RARE / 2)


def offering(protocol):
    rules = [rule for rule in RULES if rule.offers(protocol)]
    assert rules
    return pytest.mark.parametrize("rule", rules, ids=repr)


def weighted_copies(rule, level, copies, span=None, stream=STREAM):
    span = range(rule.size(level)) if span is None else span
    nodes, ratios = rule.through(protocols.Replicable).copies(stream, level, copies, span)
    assert nodes.shape == (len(copies), len(span), rule.dim)
    assert ratios is None or ratios.shape == nodes.shape[:2]
    return nodes, np.ones(nodes.shape[:2]) if ratios is None else ratios


def probe(rule, nodes):
    """A function whose mean is PROBE_MEAN under every measure."""
    u = rule.measure.to_cube(nodes.reshape(-1, rule.dim)).reshape(nodes.shape)
    return u[..., 0] ** 2 + u[..., 0] * u[..., 1]


def terms(rule, level, stream=STREAM):
    """The probe's weighted values, (copies, nodes)."""
    nodes, ratios = weighted_copies(rule, level, range(COPIES), stream=stream)
    return ratios * probe(rule, nodes)


def have_mean_zero(values):
    return (abs(values.mean(axis=0)) <= FAR * stats.sem(values)).all()


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_a_protocol_comes_with_those_it_extends(rule):
    for protocol in rule.protocols:
        assert all(rule.offers(base) for base in protocol.__mro__ if base.__module__ == protocols.__name__)
    if not rule.offers(protocols.Replicable):
        with pytest.raises(TypeError, match="does not offer Replicable"):
            rule.through(protocols.Replicable)


@offering(protocols.Replicable)
def test_copies_are_independent_estimates_of_the_mean(rule):
    errors = terms(rule, 3).mean(axis=1) - PROBE_MEAN
    others = terms(rule, 3, STREAM.child("other")).mean(axis=1) - PROBE_MEAN
    if "ControlVariates" in repr(rule):
        # A regression is unbiased only on independent draws; on a net its bias must be lost in the noise.
        assert abs(errors.mean()) < 0.25 * errors.std()
    else:
        assert have_mean_zero(errors)
    assert stats.spearmanr(errors[::2], errors[1::2]).pvalue > RARE
    assert stats.spearmanr(errors, others).pvalue > RARE


@offering(protocols.Replicable)
def test_copies_do_not_depend_on_how_they_are_split(rule):
    span = range(3, 6) if rule.offers(protocols.AlikeHalves) else range(rule.size(3))
    parts = weighted_copies(rule, 3, range(2, 4), span)
    for whole, part in zip(weighted_copies(rule, 3, range(5)), parts, strict=True):
        assert_allclose(part, whole[2:4, span], rtol=1e-12)
    assert rule.size(3) == len(rule.at(3))


@offering(protocols.AlikeHalves)
def test_each_half_is_distributed_like_the_level_below(rule):
    below = terms(rule, 3, STREAM.child("below")).mean(axis=1)
    for half in np.split(terms(rule, 4), 2, axis=1):
        assert stats.ks_2samp(half.mean(axis=1), below, method="asymp").pvalue > RARE


@offering(protocols.IndependentDraws)
def test_each_draw_is_a_replicate(rule):
    errors = terms(rule, 2) - PROBE_MEAN
    left, right = np.triu_indices(errors.shape[1], 1)
    assert have_mean_zero(errors)
    assert have_mean_zero(errors[:, left] * errors[:, right])


@offering(protocols.CubePoints)
def test_nodes_are_images_of_uniform_points(rule):
    cube = rule.through(protocols.CubePoints).cube(STREAM, rule.size(3), range(COPIES), range(rule.size(3)))
    nodes, ratios = weighted_copies(rule, 3, range(COPIES))
    assert ((cube > 0) & (cube < 1)).all()
    assert (ratios == 1).all()
    assert_allclose(rule.measure.from_cube(cube.reshape(-1, 2)), nodes.reshape(-1, 2), rtol=1e-12)
    assert (stats.kstest(cube[:, 5], "uniform", method="asymp").pvalue > RARE).all()


@offering(protocols.PointSequence)
def test_levels_are_prefixes_of_one_sequence(rule):
    sequence = rule.through(protocols.PointSequence)
    for q in map(rule.at, range(1, 7)):
        assert_array_equal(q.weights, 1 / len(q))
        assert_allclose(sequence.points(0, len(q)), q.nodes, rtol=1e-12)
    assert_allclose(sequence.points(5, 37), q.nodes[5:37], rtol=1e-12)


@offering(protocols.HasAxes)
def test_products_of_the_axis_integrate_the_measure(rule):
    line, place = rule.through(protocols.HasAxes).axis()
    q = line.at(line.level_with(30))
    nodes = place(np.stack(np.meshgrid(q.nodes, q.nodes), axis=-1).reshape(-1, 2))
    assert line.dim == 1
    value = np.outer(q.weights, q.weights).ravel() @ probe(rule, nodes)
    # The slowest family is the trapezoid, whose error is h**2 / 6 with h = 1/32.
    assert value == pytest.approx(PROBE_MEAN, abs=2e-4)


@offering(protocols.Exhaustive)
def test_the_last_level_stands_in_for_finer_ones(rule):
    last, beyond = rule.at(rule.max_level), rule.at(rule.max_level + 3)
    assert_array_equal(beyond.nodes, last.nodes)
    assert_array_equal(beyond.weights, last.weights)
    assert rule.size(rule.max_level + 3) == len(last)
    assert rule.is_exact(rule.max_level)
    assert not rule.is_exact(rule.max_level - 1)


@offering(protocols.ObservedRows)
def test_the_last_level_is_the_weighted_mean_of_the_rows(rule):
    observed, last = rule.through(protocols.ObservedRows), rule.at(rule.max_level)
    assert sorted(map(tuple, last.nodes)) == sorted(map(tuple, observed.rows))
    assert_allclose(
        last.weights @ last.nodes, np.average(observed.rows, axis=0, weights=observed.row_weights)
    )


class Hermite(mq.Rule):
    rate = 2.0
    max_level = 7

    def at(self, level):
        nodes, weights = special.roots_hermitenorm(2**level)
        return mq.Quadrature(nodes, weights / weights.sum())


def refuse(self, *arguments):
    raise AssertionError("the library used a name that belongs to the rule's author")


@pytest.mark.parametrize("value", [7, refuse, property(refuse)], ids=["number", "method", "property"])
@pytest.mark.parametrize("name", ["size", "measure", "stream", "points", "protocols"])
def test_a_users_rule_may_have_any_other_attribute(name, value):
    rule = type("Own", (Hermite,), {name: value})()

    def f(x):
        return np.exp(x[:, 0])

    assert mq.integrate(f, rule, 4).value == pytest.approx(np.exp(0.5))
    assert mq.integrate(f, rule.starting_at(3), atol=1e-8).value == pytest.approx(np.exp(0.5), abs=1e-8)
    assert_array_equal(rule.starting_at(3).at(2).nodes, Hermite().at(4).nodes)

    for options in ({"J": 8, "sigma": 1}, {"atol": 1e-6}):
        nested = mq.nested_integrate(
            lambda z, t: t**2, lambda u, z: np.exp((u[..., 0] + z[..., 0]) / 2), rule, rule, **options
        )
        assert nested.value == pytest.approx(np.exp(0.75), abs=1e-6)

    y = np.random.default_rng(0).normal(1, 2**0.5, size=50)
    fit = mq.maximum_likelihood(
        lambda u, z, theta: -0.5 * (z[..., 0] - theta[0] - u[..., 0]) ** 2, y, rule, [0.0]
    )
    assert fit.converged
    assert abs(fit.params.iloc[0] - y.mean()) <= fit.integration_error.iloc[0]


@offering(protocols.CubePoints)
def test_a_copy_is_the_same_among_many_as_alone(rule):
    size = rule.size(2)
    cube = rule.through(protocols.CubePoints).cube
    many = cube(STREAM, size, range(600), range(size))
    assert_array_equal(many[411:413], cube(STREAM, size, range(411, 413), range(size)))
