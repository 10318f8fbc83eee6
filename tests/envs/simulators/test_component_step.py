"""The compiled step, against the model's docstring written out in plain Python."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbm_envs import Component, ComponentModel, SharedCost, Wear
from cbm_envs.simulators import shared_costs


def random_model(rng, choice, loaded):
    """Up to three kinds, in mixed order and groups, with sure, rare and downward moves."""
    n_choices = {"none": 1, "inspect": 2, "interval": 3}[choice]

    def kind():
        n = int(rng.integers(2, 6))
        shape = [rng.choice([1, size]) for size in (n_choices, 9, n)] + [rng.integers(1, 5)]
        probabilities = rng.random(shape) ** 6 * (rng.random(shape) < 0.6)
        probabilities[..., 0] += probabilities.sum(axis=-1) == 0
        return Component(
            wear=Wear(
                rng.integers(-1, 4, shape),
                probabilities / probabilities.sum(axis=-1, keepdims=True),
            ),
            replacement_cost=rng.random(n),
            must_replace=bool(rng.integers(2)),
            replaceable=rng.random(n) < 0.7,
            replaced_to=rng.integers(np.maximum(np.arange(n), 1)),
            load=rng.integers(3, size=n) * loaded,
            running_cost=rng.normal(size=n),
            inspection_cost=rng.random() if choice == "inspect" else None,
            must_inspect=rng.random(n) < 0.3,
            group=int(rng.integers(3)),
        )

    kinds = [kind() for _ in range(3)]
    return ComponentModel(
        [kinds[i] for i in rng.integers(3, size=rng.integers(1, 6))],
        setup_cost=rng.random(),
        group_setup_cost=rng.random(3).tolist(),
        inspection_setup_cost=rng.random(),
        group_inspection_setup_cost=rng.random(3).tolist(),
        step_cost=rng.random(),
        waits=[0.5, 1, 3] if choice == "interval" else None,
        state_cost=SharedCost("first", lambda x, _: x[:, 0] ** 2) if rng.integers(2) else None,
        running_cost=SharedCost("all", lambda x, w: x.sum(1) * (w + 1)) if loaded else None,
    )


def by_hand(model, levels, action, noise):
    """One copy's parts of the cost and duration, and its levels after the action and the wear."""
    parts, n = model.components, len(levels)
    interval = action[-1] if model.waits else 0
    rows = list(enumerate(zip(parts, levels, strict=True)))
    replaced = [i for i, (c, x) in rows if c.forced[x] or (action[i] and c.replaceable[x])]
    after = [c.replaced_to[x] if i in replaced else x for i, (c, x) in rows]
    inspected = [
        i for i, (c, _) in rows if c.inspected and (action[n + i] or c.must_inspect[after[i]])
    ]
    paid = [(parts[i].failed[levels[i]], parts[i].replacement_cost[levels[i]]) for i in replaced]
    costs = {
        "setup": model.setup_cost * bool(replaced)
        + model.inspection_setup_cost * bool(inspected)
        + sum(model.group_setup_cost[g] for g in {parts[i].group for i in replaced})
        + sum(model.group_inspection_setup_cost[g] for g in {parts[i].group for i in inspected}),
        "preventive": sum(cost for failed, cost in paid if not failed),
        "corrective": sum(cost for failed, cost in paid if failed),
        "inspection": model.step_cost + sum(parts[i].inspection_cost for i in inspected),
        "running": sum(c.running_cost[after[i]] for i, (c, _) in rows),
        "first": levels[0] ** 2 if model.state_cost else 0,
        "all": sum(after) * (interval + 1) if model.running_cost else 0,
    }
    worn = []
    for i, (c, _) in rows:
        others = sum(parts[j].load[after[j]] for j in range(n) if j != i)
        targets, probabilities = c.wear.rows(
            interval + (i in inspected), others, after[i], c.n_levels - 1
        )
        worn.append(targets[np.searchsorted(probabilities.cumsum(), noise[i], side="right")])
    return costs, model.durations[interval], after, worn


@settings(max_examples=60)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["none", "inspect", "interval"]),
    st.booleans(),
    st.booleans(),
)
def test_a_step_is_what_the_model_says(seed, choice, loaded, tabulated):
    rng = np.random.default_rng(seed)
    model = random_model(rng, choice, loaded)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shared_costs, "TABULATE_UP_TO", 10**6 * tabulated)
        simulator = model.simulator()
        assert (simulator.tables is None) == (not tabulated and bool(loaded or model.state_cost))
    levels = rng.integers(model.sizes, size=(20, simulator.n))
    actions = rng.integers(simulator.action_sizes, size=(20, len(simulator.action_sizes)))
    state, noise = levels.copy(), np.random.default_rng(0).random(levels.shape)
    outcome = simulator.step(state, actions.astype(float), np.random.default_rng(0))
    decision = simulator.decide(levels, actions.astype(float))
    np.testing.assert_allclose(decision.outcome, outcome, atol=1e-12)
    for env in range(20):
        costs, duration, after, worn = by_hand(model, levels[env], actions[env], noise[env])
        expected = [sum(costs.values()), duration, *(costs[part] for part in simulator.parts)]
        np.testing.assert_allclose(outcome[:, env], expected, atol=1e-12)
        assert (decision.levels[env].tolist(), state[env].tolist()) == (after, worn)


def test_draws_on_the_edges_of_a_wide_distribution():
    """It has more outcomes than the guide's bytes can name, and edges on those of its slots."""
    wear = Wear.from_increments(np.full(512, 1 / 512))
    simulator = ComponentModel([Component(wear=wear, replacement_cost=np.ones(512))]).simulator()
    edges, state = np.arange(513) / 512, simulator.start(1024)
    noise = np.append(edges[:-1], np.nextafter(edges[1:], 0))[:, None]
    simulator.step_with_noise(state, np.zeros((1024, 1)), noise)
    assert state[:, 0].tolist() == [*range(512)] * 2


def test_bits_act_alike_in_any_type_and_are_checked_in_each():
    bits, results = np.random.default_rng(0).integers(2, size=(8, 14)), []
    envs = gym.make_vec("cbm/Bridge-v0", 8)
    for kind in (float, np.int8, bool):
        envs.reset(seed=0)
        results.append([envs.step(np.asfortranarray(bits, kind)) for _ in range(5)])
        np.testing.assert_equal(results[-1], results[0])
    for bad in (np.full((8, 14), 2), np.full((8, 14), -1), bits[:7], bits[:, :13], bits[0, 0]):
        with pytest.raises(ValueError, match="action"):
            envs.step(np.array(bad, np.int8))
