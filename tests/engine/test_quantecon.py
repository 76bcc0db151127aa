import numpy as np
import pytest

from ipde_sparse.engine._bellman import Bellman
from ipde_sparse.engine._howard import howard

markov = pytest.importorskip("quantecon.markov")


@pytest.mark.parametrize(("seed", "discount"), [(0, 0.5), (1, 0.95), (2, 0.999)])
def test_howard_gives_the_values_of_discrete_dp(seed, discount):
    random, states, actions = np.random.default_rng(seed), 80, 4
    moves = random.random((states, actions, states)) * (random.random((states, actions, states)) < 0.05)
    moves[np.arange(states), :, random.permutation(states)] += 0.1
    moves /= moves.sum(axis=2, keepdims=True)
    rewards = random.normal(size=(states, actions))
    rewards[:, 1:][random.random((states, actions - 1)) < 0.2] = -np.inf
    expected = markov.DiscreteDP(rewards, moves, discount).solve("policy_iteration")

    matrices = [np.eye(states) - discount * moves[:, action] for action in range(actions)]
    result = howard(Bellman(matrices, list(rewards.T), sense="max"))
    np.testing.assert_allclose(result.values, expected.v, rtol=0, atol=1e-9 * abs(expected.v).max())
    np.testing.assert_array_equal(result.policy, expected.sigma)
