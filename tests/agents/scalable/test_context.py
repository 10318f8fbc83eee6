"""Agents that train on instances, and read a context."""

import numpy as np
import pytest

from cbm_agents import UnsuitableError, load, train
from cbm_agents.scalable.experience import _draw
from cbm_baselines import evaluate
from instances import make

QUICK = {"steps": 2_048, "n_envs": 32, "batch_size": 256}


def family(name="LoadSharing", n=3, **options):
    return make(name, n_components=n, context=True, **options)


def observations(env, n_steps=200):
    env.action_space.seed(0)
    rows = [env.reset(seed=0)[0]]
    for step in range(n_steps):
        action = env.action_space.sample() * (step % 5 == 4)
        rows.append(env.step(action)[0] if step % 20 else env.reset()[0])
    return np.array(rows)


@pytest.fixture(scope="module")
def stored(request):
    """It trained on four components, with seed 100."""
    return request.config.rootpath / "tests" / "data" / "scalable-v2.safetensors"


def test_format_2_of_agents_opens_at_any_size_with_its_score(stored):
    for n, expected in (4, 14.656587), (3, 11.485649):
        env = family(n=n, instance=100)
        assert evaluate(env, load(stored, env)).cost_rate == pytest.approx(expected, 1e-6)


def test_no_weight_is_tied_to_a_position(stored):
    rng, order = np.random.default_rng(0), [3, 0, 4, 2, 1]
    own = {"rate": rng.uniform(0.5, 3, 5), "preventive_cost": rng.uniform(1, 10, 5)}
    envs = [
        family(n=5, min_working=4, **{k: x[at] for k, x in own.items()})
        for at in (slice(None), order)
    ]
    agent, taken = load(stored, envs[0]), []
    for levels in rng.integers(6, size=(50, 5)):
        first, second = (
            agent(env.reset(options={"state": x})[0])
            for env, x in zip(envs, (levels, levels[order]), strict=True)
        )
        np.testing.assert_equal(first[order], second)
        taken.append(first)
    assert 0.1 < np.mean(taken) < 0.9


def test_an_open_gate_always_acts_and_training_sees_the_same_probabilities():
    env = make("Bridge", counts=[1, 2], instances="train", context=True)
    agent, rng = train(env, "scalable", **QUICK), np.random.default_rng(0)
    encoded = agent.layout.encode(observations(env))
    decision = agent.network.decide(
        encoded, lambda x: _draw(x.softmax(0).numpy(), rng.random(x.shape[1:], np.float32))
    )
    acts = decision.actions.reshape(len(decision.gates), 2, 3).any(axis=2)
    np.testing.assert_equal(acts, decision.gates > 0)
    assert set(decision.gates.ravel()) == {0, 1, 2, 3}
    log_probs, entropy = agent.network.evaluate_actions(encoded, decision, barrier=0.2)
    np.testing.assert_allclose(log_probs.detach(), decision.log_probs, atol=1e-5)
    assert entropy.isfinite()


def test_the_currency_changes_no_action(stored):
    costs = {"setup_cost": 4, "preventive_cost": 5, "corrective_cost": 11, "penalty": 300}
    envs = [family(**{name: unit * x for name, x in costs.items()}) for unit in (1, 1000)]
    first, second = (evaluate(env, load(stored, env)) for env in envs)
    assert second.cost_rate == pytest.approx(1000 * first.cost_rate)


def test_scalable_learns_what_the_context_says():
    """Without the context, no threshold does as well on unseen instances."""
    fixed = {"n": 1, "min_working": 1}
    env = family(instances="train", **fixed)
    trained = train(env, "scalable", steps=500_000, seed=100, n_envs=256, batch_size=1024)
    found = evaluate(family(instances=range(20), **fixed), trained)
    hidden = make("LoadSharing", n_components=1, min_working=1, instances=range(20))
    blind = min(evaluate(hidden, lambda x, k=k: x >= k).mean for k in range(1, 6))
    assert found.exact and found.mean < blind / 2


@pytest.mark.parametrize("agent", ["ppo", "dqn", "scalable"])
@pytest.mark.parametrize("name", ["LoadSharing", "Series", "KOutOfN"])
def test_agents_train_on_instances_and_reload(agent, name, tmp_path):
    env = family(name, n=2, instances="train")
    trained, seen = train(env, agent, **QUICK), observations(env)
    trained.save(tmp_path / "agent")
    np.testing.assert_equal(load(tmp_path / "agent", env)(seen), trained(seen))
    larger = family(name, n=3, instance=0)
    if agent == "scalable":
        assert load(tmp_path / "agent", larger)(observations(larger))[0] in larger.action_space
    else:
        with pytest.raises(ValueError, match="other observations"):
            load(tmp_path / "agent", larger)


def test_an_observation_without_its_context_is_refused(stored):
    env = family(n=4)
    agent, seen = load(stored, env), observations(env)
    with pytest.raises(ValueError, match="context=True"):
        agent([0, 1, 2, 3])
    seen[3, 0] = 6
    with pytest.raises(ValueError, match="outside the observation space"):
        agent(seen)
    with pytest.raises(ValueError, match="other observations"):
        load(stored, family("Series"))
    with pytest.raises(UnsuitableError, match="instances"):
        train(family(instances="train"), "structured")
