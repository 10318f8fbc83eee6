"""The agents on many sites, where `scalable` learns a table for each."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_agents import UnsuitableError, load, train
from cbm_agents.scalable.sites.estimate import Statistics, Values
from cbm_agents.scalable.sites.layout import SiteLayout
from cbm_baselines import evaluate
from cbm_envs import ComponentModel
from cbm_envs.interface import ComponentSimulator, SitesSimulator
from instances import make, visited


def site(name="LoadSharing", **parameters):
    return {"id": f"cbm/{name}-v0", "parameters": parameters}


def multi_site(**parameters):
    return gym.make("cbm/MultiSite-v0", **parameters).unwrapped.system


UNEQUAL = [
    site(n_components=1, failure_level=8, penalty=40),
    site(repair_cost=1, capacity=1),
    site(n_components=3, failure_level=2, min_working=2),
    site("Tabular"),
]


@pytest.mark.parametrize(("crews", "most_gap"), [(None, 0.01), (3, 0.12)])
def test_it_learns_from_steps_alone(crews, most_gap, monkeypatch):
    system, counts = multi_site(n_sites=12, crews=crews, instance=100), []
    step, _ = SitesSimulator.step, visited(system)
    with monkeypatch.context() as patch:
        patch.setattr(ComponentModel, "wear_of", None)
        patch.setattr(ComponentSimulator, "decide", None)
        patch.setattr(SitesSimulator, "step", lambda *x: counts.append(len(x[1])) or step(*x))
        trained = train(system, "scalable", steps=300_000, seed=100)
    assert 299_000 < sum(counts) <= 300_000
    assert evaluate(system, trained, method="control", steps=30_000).gap < most_gap


def test_it_learns_unequal_sites_and_reloads(tmp_path):
    system = multi_site(sites=UNEQUAL)
    trained = train(system, "scalable", steps=200_000)
    assert evaluate(system, trained, method="control", steps=30_000).gap < 0.02
    trained.save(tmp_path / "agent")
    seen = visited(system)
    np.testing.assert_equal(load(tmp_path / "agent", system)(seen), trained(seen))

    scarce = multi_site(sites=UNEQUAL, crews=1)
    asking = scarce.cached_simulator.asks_for_visit
    assert asking(seen, trained(seen)).sum(axis=1).max() > 1
    assert asking(seen, load(tmp_path / "agent", scarce)(seen)).sum(axis=1).max() == 1


def test_a_file_fits_only_the_same_split_into_sites(tmp_path):
    sites = [site(n_components=1), site(n_components=2)]
    train(multi_site(sites=sites), "scalable", steps=1).save(tmp_path / "agent")
    for other in (multi_site(sites=sites[::-1]), make("LoadSharing", n_components=3)):
        with pytest.raises(ValueError, match="other observations or actions"):
            load(tmp_path / "agent", other)


def test_a_stored_agent_acts_as_it_did(request):
    system = multi_site(sites=[site(), site(rate=0.3)], crews=1)
    stored = load(request.config.rootpath / "tests/data/scalable-sites-v1.safetensors", system)
    seen = [[0, 0, 0, 0], [5, 5, 0, 0], [0, 0, 5, 5], [4, 4, 5, 5]]
    assert stored(seen).tolist() == [[0, 0, 0, 0], [1, 1, 0, 0], [0, 0, 1, 1], [0, 0, 1, 1]]


def test_training_follows_its_seed_whatever_a_callback_does():
    system = multi_site(n_sites=3, crews=1, instance=100)
    seen, shown = visited(system), []
    first, other = (train(system, "scalable", steps=3_000, seed=seed) for seed in (0, 1))
    again = train(system, "scalable", steps=3_000, callback=lambda _, x: shown.append(x(seen)))
    np.testing.assert_equal(again(seen), first(seen))
    np.testing.assert_equal(shown[-1], first(seen))
    assert (shown[0] != shown[-1]).any()
    assert (other(seen) != first(seen)).any()


def test_values_and_the_visit_rate_are_those_of_the_counted_steps():
    rng, price, gamma = np.random.default_rng(0), 0.1, 0.9
    states, actions = rng.integers(5, size=(41, 6)), rng.integers(3, size=(40, 6))
    costs, statistics = rng.random((40, 6)), Statistics(5, 3)
    statistics.add(states[:11], actions[:10], costs[:10])
    statistics.add(states[10:], actions[10:], costs[10:])
    values, moves = Values(5, 3), statistics.frequencies()
    values.improve(moves, statistics.mean_costs(), price, gamma, 30)

    counts, totals, q = np.zeros((5, 3, 5)), np.zeros((5, 3)), np.zeros((5, 3))
    np.add.at(counts, (states[:-1], actions, states[1:]), 1)
    np.add.at(totals, (states[:-1], actions), costs)
    prices = np.array([0, price, price])
    for _ in range(300):
        q = (totals + gamma * counts @ q.min(axis=1)) / counts.sum(axis=2) + prices
    np.testing.assert_allclose(values.of_actions + prices, q - gamma * q.min(), atol=1e-9)
    chain = counts[range(5), q.argmin(axis=1)]
    stationary = np.linalg.matrix_power(chain / chain.sum(axis=1)[:, None], 99)[0]
    assert 0 < values.visit_rate(moves) < 1
    assert values.visit_rate(moves) == pytest.approx(stationary @ (q.argmin(axis=1) > 0))


@pytest.fixture(scope="module")
def layout():
    return SiteLayout(multi_site(sites=UNEQUAL, crews=2))


@given(priorities=st.lists(st.integers(0, 3), min_size=4, max_size=4))
def test_crews_go_to_the_highest_priorities_and_then_in_order(layout, priorities):
    served = layout.served(np.ones((1, 4), np.int32), np.array([priorities], np.float32))
    assert set(served[0].nonzero()[0]) == set(sorted(range(4), key=lambda i: -priorities[i])[:2])


def test_sites_that_no_table_holds_are_refused_by_name_and_left_to_ppo(tmp_path):
    beliefs = multi_site(sites=[site(repair_cost=1), site("KOutOfN")], crews=1)
    with pytest.raises(UnsuitableError, match="beliefs"):
        train(beliefs, "scalable")
    with pytest.raises(UnsuitableError, match=r"sites\[1\] has 2,985,984 pairs"):
        train(multi_site(sites=[site(), site(n_components=6)]), "scalable")
    with pytest.raises(UnsuitableError, match="many sites"):
        train(multi_site(), "structured")
    with pytest.raises(TypeError, match="learning_rate"):  # a setting of the network
        train(multi_site(), "scalable", learning_rate=0.1)
    for system in (beliefs, multi_site(crews=2)):
        trained, seen = train(system, "ppo", steps=256, n_envs=8, batch_size=256), visited(system)
        trained.save(tmp_path / "agent")
        np.testing.assert_equal(load(tmp_path / "agent", system)(seen), trained(seen))
        features = trained.features(seen)
        assert len(np.unique(features, axis=0)) == len(np.unique(seen, axis=0))
