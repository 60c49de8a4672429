"""Market shares, and their inversion for the mean utilities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from mlquad.models.blp import shares
from mlquad.models.blp.choices import Choices, Consumers, Utilities


def consumers(by_node, weights, by_agent=None):
    markets, products, _ = by_node.shape
    by_agent = np.zeros((markets, products, 1)) if by_agent is None else by_agent
    agents = Utilities(by_agent, np.full((markets, by_agent.shape[-1]), 1 / by_agent.shape[-1]))
    return Consumers(np.ones((markets, products), dtype=bool), Utilities(by_node, weights), agents)


def inverted(observed, people):
    with np.errstate(all="ignore"):
        return shares.invert(observed, shares.NearbyChoices(people, shares.logit_start(observed, people)))[0]


def literal_probabilities(delta, people):
    """(markets, products and the outside good, agents, nodes)."""
    utility = delta[..., None, None] + people.agents.mu[..., None] + people.nodes.mu[:, :, None]
    return special.softmax(np.pad(utility, [(0, 0), (0, 1), (0, 0), (0, 0)]), axis=1)


def random_consumers(rng, spread, agents, nodes=50):
    x = spread * rng.normal(size=(3, 6, 2))
    by_node, by_agent = x @ rng.normal(size=(3, 2, nodes)), x @ rng.normal(size=(3, 2, agents))
    return consumers(by_node, np.full((3, nodes), 1 / nodes), by_agent)


@given(
    seed=st.integers(0, 10**6),
    spread=st.sampled_from([0.1, 3, 10, 30]),
    level=st.sampled_from([-30, -5, 0, 5]),
    agents=st.sampled_from([1, 3]),
)
def test_inversion_recovers_the_shares(seed, spread, level, agents):
    rng = np.random.default_rng(seed)
    people = random_consumers(rng, spread, agents)
    observed = np.exp(level + rng.normal(size=(3, 6)))
    observed /= 1 + observed.sum(axis=1, keepdims=True)
    found = literal_probabilities(inverted(observed, people), people).mean(axis=(2, 3))
    assert_allclose(found[:, :-1], observed, rtol=1e-9)


@given(seed=st.integers(0, 10**6), agents=st.integers(1, 5), nodes=st.sampled_from([1, 16, 37, 200]))
def test_factorised_sums_equal_literal_ones(seed, agents, nodes):
    rng = np.random.default_rng(seed)
    people, delta = random_consumers(rng, 1.5, agents, nodes), rng.normal(size=(3, 6))
    p = literal_probabilities(delta, people)
    choices = Choices(people, delta)
    assert_allclose(choices.shares(), p.mean(axis=(2, 3)), rtol=1e-11)
    assert_allclose(choices.pairs(), np.einsum("mjan,mkan->mjk", p, p) / (agents * nodes), rtol=1e-11)
    factors, of_nodes, of_agents = (
        rng.random((3, *shape)) for shape in [(2, agents, nodes), (4, nodes), (2, agents)]
    )
    weighted = np.einsum("mqan,mjan->mqjan", factors, p[:, :-1]) / (agents * nodes)
    literal = (
        np.einsum("mqjan,mfn->mqfj", weighted, of_nodes),
        np.einsum("mqjan,mfa->mqfj", weighted, of_agents),
    )
    assert_allclose(
        choices.against_features(factors, of_nodes, of_agents), np.concatenate(literal, 2), rtol=1e-11
    )


def test_a_rough_inversion_is_right_to_second_order():
    rng = np.random.default_rng(0)
    people = random_consumers(rng, 0.5, 3, nodes=256)
    observed = rng.uniform(0.02, 0.15, size=(3, 6))
    delta = inverted(observed, people)
    in_delta = observed[..., None] * np.eye(6) - Choices(people, delta).pairs()[:, :-1, :-1]
    apart, observed, start = people.by_group(4), np.tile(observed, (4, 1)), np.tile(delta, (4, 1))
    rough, _ = shares.invert_roughly(observed, shares.NearbyChoices(apart, start), in_delta)
    exact = inverted(observed, apart)
    assert abs(rough - exact).max() < 0.1 * abs(exact - start).max() ** 2


def test_shares_do_not_overflow():
    people = consumers(np.array([[[0, -5000.0], [0, -5000.0]]]), np.array([[0.25, 0.75]]))
    assert_allclose(Choices(people, np.array([[2000.0, 2000.0]])).shares(), [[0.125, 0.125, 0.75]])


@pytest.mark.parametrize(
    ("weights", "cause"), [([0.5, 0.5], "too dispersed"), ([-0.1, 1.1], "negative weights")]
)
def test_a_stalled_inversion_names_its_likely_cause(weights, cause, monkeypatch):
    monkeypatch.setattr(shares, "_MOST_ITERATIONS", 1)
    with pytest.raises(shares.InversionError, match=f"within 1 iterations.*{cause}"):
        inverted(np.array([[0.3]]), consumers(np.array([[[0.0, 1.0]]]), np.array([weights])))
