"""With its own random numbers, a JAX env has the model's transitions and the solver's costs."""

from functools import cache

import jax
import numpy as np
import pytest

import cbm_envs.jax
from cbm_baselines import evaluate, solve
from cbm_envs import Simulator
from cbm_envs.ids import make_system
from cbm_envs.simulators.conformance import N_COPIES, departure
from noisy_instances import Joint, Noisy

SYSTEMS = {
    "load sharing": ("LoadSharing-v0", {"n_components": 3, "capacity": 2, "repair_cost": 1.5}),
    "series": ("Series-v0", {"n_levels": [7, 13], "n_intervals": 4, "interval_step": 0.7}),
    "tubes": ("Tubes-v0", {"grid_step": 10, "rate": [12, 9], "spread": 6}),
    "bridge": ("Bridge2-v1", {"refinement": 1, "max_wait": 4, "drift": 6}),
    "k-out-of-n": ("KOutOfN-v0", {"n_components": 3, "observe": "state"}),
}
BURN_IN, STEPS, Z_LIMIT = 150, 250, 4


class InJax(Simulator):
    """A batch of the JAX env, as the checker steps it. Its `state` is only the observation."""

    def __init__(self, system):
        self.system, self.own = system, system.cached_simulator
        self.observation_sizes, self.action_sizes = (
            self.own.observation_sizes,
            self.own.action_sizes,
        )
        self.parts, self.counts, self.masks = self.own.parts, self.own.counts, self.own.masks
        self.observation_space = self.own.observation_space
        env, _ = cbm_envs.jax.make(system, horizon=1e9)
        self._reset, self._step = jax.jit(jax.vmap(env.reset)), jax.jit(jax.vmap(env.step))

    def draw_start(self, n, rng):
        observations, self._states = self._reset(rng.integers(2**32, size=(n, 2), dtype=np.uint32))
        return np.array(observations, self.observation_space().dtype)

    def step(self, state, actions, rng):
        keys = rng.integers(2**32, size=(len(state), 2), dtype=np.uint32)
        state[:], self._states, _, _, info = self._step(keys, self._states, actions.astype("int32"))
        # The checker expects a certain cost to nine digits. With this jitter it allows for the
        # rounding of float32, and still finds a bias of two in a million.
        jitter = 1 + rng.uniform(-1e-4, 1e-4, len(state))
        return np.array([info[key] for key in self.info_keys], float) * jitter


@cache
def in_jax(name):
    if name == "beliefs":
        return InJax(Noisy(seed=2))
    env_id, parameters = SYSTEMS[name]
    return InJax(make_system(f"cbm/{env_id}", parameters))


def run(simulator, policy, steps, rng):
    """Costs and durations, each `[step, copy]`."""
    state = simulator.draw_start(N_COPIES, rng)
    outcomes = [simulator.step(state, np.asarray(policy(state)), rng) for _ in range(steps)]
    return np.swapaxes(outcomes, 0, 1)[:2]


def assert_mean(samples, exact, offset=0):
    """The test must be able to tell an error of 5%."""
    allowed = Z_LIMIT * samples.std() / np.sqrt(samples.size)
    assert abs(samples.mean() - exact) < allowed < 0.05 * (exact - offset)


def assert_cost_rate(simulator, policy, exact):
    steps = run(simulator, policy, BURN_IN + STEPS, np.random.default_rng(0))
    costs, durations = steps[:, BURN_IN:].sum(axis=1)
    # The linearised ratio of means.
    rates = exact + (costs - exact * durations) / durations.mean()
    assert_mean(rates, exact, simulator.system.offset)


def arbitrary_policy(simulator, seed):
    """A fixed action for each observation, in which about a fifth of the entries are random."""
    rng, sizes = np.random.default_rng(seed), simulator.action_sizes
    shape = *simulator.observation_sizes, len(sizes)
    table = rng.integers(sizes, size=shape) * (rng.random(shape) < 0.2)
    return lambda observations: table[tuple(np.transpose(observations))]


@pytest.mark.parametrize("name", [*SYSTEMS, "beliefs"])
def test_transitions_are_the_models(name):
    simulator = in_jax(name)
    assert departure(simulator.system.cached_model, simulator, steps=40_000) == ""


def test_the_transitions_of_a_slightly_different_model_are_told_apart():
    env_id, parameters = SYSTEMS["load sharing"]
    other = make_system(f"cbm/{env_id}", parameters | {"rate": 0.8}).cached_model
    assert "differs from the model" in departure(other, in_jax("load sharing"), steps=40_000)


@pytest.mark.parametrize("name", SYSTEMS)
def test_costs_are_the_solvers(name):
    simulator = in_jax(name)
    system = simulator.system
    for policy in (solve(system).policy, *(arbitrary_policy(simulator, seed) for seed in (0, 1))):
        score = evaluate(system, policy)
        assert score.exact
        assert_cost_rate(simulator, policy, score.cost_rate)


@pytest.mark.parametrize("limits", [(0.1, 0.3), (0.0, 0.6)])
def test_the_cost_of_a_policy_on_beliefs_is_that_of_its_whole_tree(limits):
    simulator = in_jax("beliefs")
    joint, model = Joint(simulator.system), simulator.system.cached_model
    last = np.subtract(model.sizes, 1)
    failed = np.array(joint.states) == last

    def choose(risks):
        """Do nothing, inspect or repair, as the probability of having failed rises."""
        return np.array([0, 2, 1])[np.digitize(risks, limits)]

    def tree(belief, steps):
        if not (steps and belief.any()):
            return 0
        action = joint.actions.index(tuple(choose(belief @ failed / belief.sum())))
        after = belief @ joint.moves[action] * joint.readings[action].T
        return joint.costs[action] @ belief + sum(tree(x, steps - 1) for x in after)

    def policy(beliefs):
        return choose(beliefs.reshape(len(beliefs), len(last), -1)[:, range(len(last)), last])

    rng = np.random.default_rng(0)
    totals = np.array([run(simulator, policy, 4, rng)[0].sum(axis=0) for _ in range(20)])
    assert_mean(totals, tree(joint.start, 4))


def test_sites_cost_the_sum_of_their_own_exact_costs():
    system = make_system("cbm/MultiSite-v0", {"n_sites": 3})
    simulator = InJax(system)
    for limit in (3, 5):

        def policy(levels, limit=limit):
            return levels >= limit

        exact = sum(evaluate(x, policy).cost_rate for x in system.site_systems)
        assert_cost_rate(simulator, policy, exact)
