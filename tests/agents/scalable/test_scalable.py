"""The model-free agent that shares its weights across components."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cbm_agents import UnsuitableError, load, train
from cbm_agents.problem import Problem
from cbm_agents.scalable.copies import Copies
from cbm_agents.scalable.embeddings import distinct, dot, pool
from cbm_agents.scalable.experience import Experience
from cbm_agents.scalable.learner import Learner
from cbm_agents.scalable.network import Decision
from cbm_agents.scalable.optimiser import Soap
from cbm_agents.settings import default_settings
from cbm_baselines import evaluate
from cbm_baselines.references.network import Network
from cbm_envs import Component, ComponentModel, System, Wear
from cbm_envs.interface import ComponentSimulator, Entries, Simulator, SpaceLayout
from instances import make, visited

QUICK = {"n_envs": 128, "batch_size": 1024}


@dataclass(frozen=True, kw_only=True)
class Pumps(System):
    """A user's system, whose components differ in their number of levels."""

    def model(self):
        wear = Wear.from_increments([0.6, 0.3, 0.1])
        parts = [
            Component(wear=wear, replacement_cost=[2] * n + [30], must_replace=True) for n in (4, 7)
        ]
        return ComponentModel(parts, setup_cost=10)


@pytest.mark.parametrize(
    ("name", "parameters", "tasks", "choices"),
    [
        ("LoadSharing", {"n_components": 3}, [2], []),
        ("Series", {"n_components": 1}, [2], [15]),
        ("Series", {"n_levels": [5, 9], "n_intervals": 1}, [2], [1]),
        ("Tubes-Inspected", {}, [2], [2]),
        ("Bridge", {}, [2, 2], []),
        ("Geometric", {}, [2], [20]),
        ("KOutOfN", {}, [3], []),
        ("KOutOfN", {"observe": "readings"}, [3], []),
    ],
)
def test_it_trains_on_components_of_any_sort_and_reloads(
    name, parameters, tasks, choices, tmp_path
):
    env = make(name, **parameters)
    system, trained = env.unwrapped.system, train(env, "scalable", steps=4_096, **QUICK)
    assert (trained.layout.tasks, trained.layout.choices) == (tasks, choices)
    assert trained.settings == default_settings("scalable", Pumps()) | QUICK | {"steps": 4_096}
    trained.save(tmp_path / "agent")
    again = load(tmp_path / "agent", env)
    torch.testing.assert_close(again.network.state_dict(), trained.network.state_dict())
    np.testing.assert_equal(again(visited(system)), trained(visited(system)))
    assert again(env.reset()[0]) in env.action_space


def test_it_learns_a_users_system_from_steps_alone(monkeypatch):
    system, counts = Pumps(), []
    step = ComponentSimulator.step
    system.cached_simulator.step(
        system.cached_simulator.start(1), np.zeros((1, 2)), np.random.default_rng(0)
    )
    with monkeypatch.context() as patch:
        patch.setattr(ComponentModel, "wear_of", None)
        patch.setattr(ComponentSimulator, "decide", None)
        patch.setattr(ComponentSimulator, "step", lambda *x: counts.append(len(x[1])) or step(*x))
        trained = train(system, "scalable", steps=200_000, seed=100, **QUICK)
    assert 198_000 < sum(counts) <= 200_000
    assert evaluate(system, trained).gap < 0.03


class Reversed(Simulator):
    """Another simulator, with the entries of its observations and actions in reverse order."""

    def __init__(self, inner):
        self.inner, self.parts = inner, inner.parts
        self.observation_sizes = inner.observation_sizes[::-1].copy()
        self.action_sizes = inner.action_sizes[::-1].copy()

    def step(self, state, actions, rng):
        levels = state[:, ::-1].copy()
        outcome = self.inner.step(levels, actions[:, ::-1].copy(), rng)
        state[:] = levels[:, ::-1]
        return outcome

    def space_layout(self, n):
        observation, action, _ = self.inner.space_layout(n)
        return SpaceLayout(*(Entries(n, x.component[::-1]) for x in (observation, action)))


def test_it_follows_the_published_layout_whatever_the_order_of_entries():
    plain = make("Series", n_levels=[5, 9]).unwrapped.system

    class Mirrored(type(plain)):
        fidelity = "none"

        def simulator(self):
            return Reversed(plain.cached_simulator)

    systems, observations = (plain, Mirrored(n_levels=[5, 9])), visited(plain)
    first, second = (train(system, "scalable", steps=4_096, **QUICK) for system in systems)
    torch.testing.assert_close(second.network.state_dict(), first.network.state_dict())
    expected = first(observations)[:, ::-1]
    assert (expected != first(observations)).any()
    np.testing.assert_equal(second(observations[:, ::-1]), expected)
    np.testing.assert_equal(Network(second.to_arrays())(observations[:, ::-1]), expected)


@pytest.mark.parametrize("winner", [0, 1])
def test_the_agent_stays_the_first_learner_until_the_second_is_judged(monkeypatch, winner):
    learners, shown = [], []

    class Rigged(Learner):
        def improve(self, *arguments):
            super().improve(*arguments)
            if self not in learners:
                learners.append(self)
            self.activity[0] = 0  # abandoned, which starts the second learner
            self.cost_rates[-1] = learners.index(self) != winner

    def note(done, agent):
        shown.append([learner.actor for learner in learners].index(agent.network))

    monkeypatch.setattr("cbm_agents.scalable.agent.Learner", Rigged)
    train(Pumps(), "scalable", steps=10 * 128 * 8, n_steps=8, callback=note, **QUICK)
    assert len(learners) == 2
    assert shown == [0] * 8 + [winner] * 2


@pytest.mark.parametrize("name", ["Series", "Bridge2"])
def test_the_probabilities_of_all_decisions_sum_to_one_and_match_sampling(name):
    system = make(name).unwrapped.system
    agent = train(system, "scalable", steps=2_048, **QUICK)
    actor, layout, shown = agent.network, agent.layout, visited(system)[:1]
    n_tasks = len(layout.tasks)
    sizes = [2] * n_tasks + [*system.cached_simulator.action_sizes]
    rows = np.array(list(itertools.product(*map(range, sizes))))
    gates, actions = np.hsplit(rows, [n_tasks])
    possible = (actions[:, : 2 * n_tasks] <= gates.repeat(2, axis=1)).all(axis=1)
    listed = Decision(gates[possible], actions[possible], None)
    log_probs = actor.evaluate_actions(
        layout.encode(shown.repeat(possible.sum(), axis=0)), listed, 0
    )[0]
    probabilities = log_probs.exp().detach().numpy()
    assert probabilities.sum() == pytest.approx(1, 1e-5)

    rng = np.random.default_rng(0)
    sample = Experience(Copies(Problem(system), 1, rng), layout, agent.settings, rng)._sample
    made = actor.decide(layout.encode(shown.repeat(20_000, axis=0)), sample)
    which = (np.hstack(made[:2])[:, None] == rows[possible]).all(axis=2).argmax(axis=1)
    np.testing.assert_allclose(np.exp(made.log_probs), probabilities[which], rtol=1e-4)
    np.testing.assert_allclose(np.bincount(which) / len(which), probabilities, atol=0.012)


def test_sums_and_products_of_embeddings_and_their_gradients_are_torchs():
    rng = np.random.default_rng(0)
    rows, weights = rng.integers(5, size=(7, 3), dtype=np.uint32), rng.random((7, 3), np.float32)
    leaves = [torch.tensor(rng.random((n, 4), np.float32), requires_grad=True) for n in (5, 3, 7)]
    table, gains, queries = leaves
    embeddings = table[rows.astype(int)] * gains
    ours = pool(table, gains, rows, weights), dot(table, gains, rows, queries)
    plain = (
        (torch.tensor(weights)[..., None] * embeddings).sum(1),
        (queries[:, None] * embeddings).sum(2),
    )
    torch.testing.assert_close(ours, plain)
    gradients = [torch.autograd.grad(torch.hstack(x).sin().sum(), leaves) for x in (ours, plain)]
    torch.testing.assert_close(*gradients)


@given(st.lists(st.integers(-3, 3) | st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=200))
def test_distinct_keys(keys):
    firsts, numbers = distinct(np.array(keys))
    assert [keys[at] for at in firsts] == list(dict.fromkeys(keys))
    assert [keys[at] for at in firsts[numbers]] == keys


def test_the_optimiser_fits_collinear_inputs_where_adam_crawls():
    def error(make_step):
        torch.manual_seed(0)
        inputs = torch.randn(200, 1) + 0.03 * torch.randn(200, 8)
        layer, targets = torch.nn.Linear(8, 1), 3 * (inputs[:, :1] - inputs[:, 1:2]) + 0.5
        step = make_step(layer)
        for done in range(200):
            (loss := (layer(inputs) - targets).square().mean()).backward()
            step(0.1 * (1 - done / 200))
        return loss.item()

    def adam(layer):
        plain = torch.optim.Adam(layer.parameters())
        return lambda rate: (plain.param_groups[0].update(lr=rate), plain.step(), plain.zero_grad())

    assert error(lambda layer: Soap(layer).step) < error(adam) / 100


@pytest.mark.parametrize("seed", range(5))
def test_no_step_of_the_optimiser_is_longer_than_adams_longest(seed):
    """Gradients of low rank and very unequal size make the eigenvectors change places."""
    torch.manual_seed(seed)
    layer = torch.nn.Linear(6, 6, bias=False)
    optimiser = Soap(layer)
    for _ in range(45):
        before = layer.weight.detach().clone()
        layer.weight.grad = torch.randn(6, 1) * torch.randn(6) * 10 ** (2 * torch.randn(1))
        optimiser.step(1.0)
        assert (layer.weight - before).square().mean().sqrt() < 2.35  # by Cauchy-Schwarz


def test_it_says_why_it_is_not_applicable_and_names_a_bad_setting():
    with pytest.raises(UnsuitableError, match="mere labels"):
        train(make("Tabular"), "scalable")
    for name, value in {"n_envs": 0, "gamma": 1.5, "width": 2.5, "target_kl": 0}.items():
        with pytest.raises(ValueError, match=f"^{name} must be"):
            train(make("LoadSharing"), "scalable", **{name: value})
    assert train(make("LoadSharing"), "scalable", steps=1)([0, 0]).shape == (2,)


def test_training_does_not_depend_on_the_horizon():
    short, long = (
        train(make("LoadSharing", horizon=horizon), "scalable", steps=4_096, **QUICK).to_arrays()
        for horizon in (3, 1e6)
    )
    np.testing.assert_equal(short, long)
