"""Sampled policy gradients on a tabular constrained MDP, against its linear program."""

import numpy as np
import pytest

from benchmarks.problems.tabular_mdp import RandomMDP, halfway_limit, train


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_policy_gradient_reaches_the_linear_programs_optimum(seed):
    mdp = RandomMDP(seed)
    limit = halfway_limit(mdp)
    optimum, _ = mdp.totals(mdp.best_occupancy(mdp.reward, limit))

    achieved, cost = train(mdp, limit, seed)

    assert achieved >= 0.97 * optimum
    assert cost == pytest.approx(limit, rel=0.02)


@pytest.mark.long
def test_ignoring_the_limit_breaks_it():
    mdp = RandomMDP(0)
    _, cost = train(mdp, np.inf, seed=0)
    assert cost > 1.1 * halfway_limit(mdp)
