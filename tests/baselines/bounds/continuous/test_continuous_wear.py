"""The finite models that stand in for continuous or unseen wear cost no more than it."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from cbm_baselines import lower_bound, solve
from cbm_baselines.bounds.continuous import drift, increments
from cbm_baselines.bounds.continuous.methods import (
    hidden_wear_control_variate,
    hidden_wear_policies,
)
from cbm_baselines.bounds.direct import solve_directly
from cbm_envs.processes.hidden_wear import hidden_wear_of
from cbm_envs.systems.series import Series
from cbm_envs.systems.tubes import Tubes
from instances import series

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")
SEEDS = st.integers(0, 10**6)


def bound(model):
    return solve_directly(model, None).bounds.lower


def small_tubes(rng, **more):
    return Tubes(
        safety_limit=rng.uniform(8, 12, 2),
        spread=rng.uniform(0.2, 0.8, 2),
        interaction=[([0, 5, 10], rng.uniform(0, 0.5, 3)) for _ in range(2)],
        preventive_cost=rng.uniform(20, 100, 2),
        corrective_cost=rng.uniform(50, 150, 2),
        preventive_residual=rng.uniform(0, 2),
        corrective_residual=rng.uniform(0, 2),
        benefit=0,
        **more,
    )


@settings(max_examples=5)
@given(seed=SEEDS, step=st.sampled_from([1, 0.5, 0.3]))
def test_rounded_tubes_never_foul_faster_than_the_true_ones(seed, step):
    """After stochastic rounding, the probability of reaching each level, against quadrature."""
    rng = np.random.default_rng(seed)
    system = small_tubes(rng, dynamics="continuous", rate_growth=rng.choice([-0.02, 0, 0.05]))
    model = drift.optimistic_model(hidden_wear_of(system), step)
    part, noise = model.components[0], np.linspace(-8, 8, 4001)
    weights, levels = (
        stats.norm.pdf(noise) / stats.norm.pdf(noise).sum(),
        np.arange(1, part.n_levels),
    )
    for own, other in rng.uniform(0, 8, (20, 2)):
        after = (own + system.mean_rise(0, own, other) + system.spread[0] * noise) / step
        true = weights @ np.clip(after[:, None] - levels + 1, 0, 1)
        (low, up), rounded = divmod(own / step, 1), 0
        for level, probability in ((int(low), 1 - up), (int(low) + 1, up)):
            targets, probabilities = part.wear.rows(
                0, int(other / step) + 1, np.array(level), levels[-1]
            )
            rounded += probability * (probabilities @ (targets[:, None] >= levels))
        assert (rounded <= true + 1e-6).all()
        assert (true - rounded).sum() * step < 1  # Pa a day


def test_the_bound_of_a_tube_closes_on_its_renewal_rate():
    """Cleaned at once at the limit, with no loss: the cost over the mean days to pass it."""
    system = Tubes(n_components=1, safety_limit=12, loss_scale=0, benefit=0, dynamics="continuous")
    days = np.arange(1, 30)
    life = 1 + stats.norm.cdf(12, 2.26 * days, 0.22 * np.sqrt(days)).sum()
    coarse, fine = (
        bound(drift.optimistic_model(hidden_wear_of(system), step)) for step in (0.5, 0.05)
    )
    assert coarse < fine < 1645 / life < 1.02 * fine


@settings(max_examples=3)
@given(seed=SEEDS)
def test_inspected_tubes_that_are_seen_daily_cost_no_more_than_their_own_grid(seed):
    """With nearly free inspections, looking every day is one of their policies."""
    system = small_tubes(np.random.default_rng(seed), inspection_cost=1e-9)
    watched = Tubes(**system.parameters() | {"inspection_cost": 0})
    assert bound(drift.optimistic_model(hidden_wear_of(system), 1.0)) <= solve(watched).upper + 1e-8


@pytest.mark.parametrize("process", ["gamma", "inverse-gaussian"])
@pytest.mark.parametrize("seed", range(3))
def test_beliefs_about_a_component_cost_no_more_than_any_rule_on_its_levels(process, seed):
    """Each rule's rate comes from a chain of 300 cells, each left from its midpoint."""
    given = series(np.random.default_rng(seed))
    given = {name: np.ravel(x)[0].item() for name, x in given.items()}
    given |= {"n_components": 1, "n_levels": 5, "n_intervals": 2, "process": process}
    fine = Series(**given | {"n_levels": 302}).cached_model
    part, levels = fine.components[0], np.arange(302)
    moves = np.array([part.wear.matrices(interval, [0], 302)[0] for interval in range(2)])
    seen, rates = np.ceil(levels / 100).astype(int), []
    for limit in range(1, 5):
        replaced = seen >= limit
        post_states = levels * ~replaced
        for rule in np.ndindex(*[2] * limit):
            intervals = np.array(rule)[seen[post_states]]
            costs = replaced * (part.replacement_cost + fine.setup_cost) + fine.step_cost
            costs += fine.running_cost(post_states[:, None], intervals)
            mass = np.linalg.solve(
                (np.eye(302) - moves[intervals, post_states] + 1).T, np.ones(302)
            )
            rates.append(mass @ costs / (mass @ fine.durations[intervals]))
    system = Series(**given | {"dynamics": "continuous"})
    wear = hidden_wear_of(system)
    coarse, close = (bound(increments.optimistic_model(wear, n)) for n in (2, 32))
    assert max(coarse, close) <= min(rates) * (1 + 1e-4) < 1.05 * close


def test_downtime_is_bounded_from_below_however_sudden_a_failure_is():
    """The life is 1 +- 1%, so each step is a renewal. The rate is (4 + 1000 * 1.24995) / 2.25."""
    wear = {"shape": 1e4, "scale": 2e-4, "dynamics": "continuous", "n_levels": 4}
    costs = {"downtime_cost": 1000, "preventive_cost": 1, "corrective_cost": 2}
    system = Series(n_components=1, interval_step=2.25, n_intervals=1, **wear, **costs)
    assert 556.5 < lower_bound(system, effort=0.1) <= 557.312


@pytest.mark.parametrize("n", [1, 2, 30])
def test_the_downtime_of_unequal_wear_is_just_below_its_integral(n):
    system = Series(n_components=n, n_levels=5, dynamics="continuous")
    cost = increments.optimistic_model(hidden_wear_of(system), 1).running_cost
    rng = np.random.default_rng(n)
    for interval in (0, 6, 14):
        cells = rng.integers(3, size=n)  # wear of exactly so many thirds of the threshold
        time_down = integrate.quad(
            lambda t, left: 1 - special.gammainc(t, left).prod(),
            0,
            system.intervals[interval],
            (6 - 2 * cells,),
        )[0]
        assert 0.98 * 10 * time_down < cost(1 + cells[None], interval)[0] <= 10 * time_down


@pytest.mark.parametrize(
    ("parent", "parameters"),
    [
        (Series, {"n_levels": 3, "n_intervals": 2}),
        (Tubes, {"safety_limit": 6, "inspection_cost": 9}),
    ],
)
def test_a_subclass_gets_its_parents_methods_only_by_publishing_the_structure(parent, parameters):
    @dataclass(frozen=True, kw_only=True)
    class Inherits(parent):
        """It may have changed the dynamics."""

    @dataclass(frozen=True, kw_only=True)
    class Publishes(parent):
        def hidden_wear_structure(self):
            return super().hidden_wear_structure()

    original, inherits, publishes = (
        kind(n_components=1, dynamics="continuous", **parameters)
        for kind in (parent, Inherits, Publishes)
    )
    with pytest.raises(ValueError, match="no finite model"):
        lower_bound(inherits)
    assert not hidden_wear_policies(inherits, None, 10)
    assert not hidden_wear_control_variate(inherits, None, lambda system, _: solve(system))
    assert lower_bound(publishes, effort=1e-3) == lower_bound(original, effort=1e-3)
    assert len(hidden_wear_policies(publishes, None, 10)) == 1
