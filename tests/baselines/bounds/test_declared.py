"""No bound rests on a declaration that was not verified at every state."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_baselines import UnprovenSymmetryWarning, lower_bound, reference, solve
from cbm_baselines.bounds import covering
from cbm_baselines.bounds.assumptions import verified
from cbm_baselines.bounds.lagrangian.decomposition import lagrangian_bound
from cbm_baselines.dp import symmetry
from cbm_envs import Component, ComponentModel, SharedCost, Sums, Wear
from cbm_envs.registry import make_system
from cbm_envs.systems.tubes import Tubes
from random_models import Given

PART = Component(wear=Wear.from_increments([0.7, 0.3]), replacement_cost=[5, 5, 5])


def many(cost, n=40):
    return ComponentModel([PART] * n, running_cost=cost)


def test_a_cost_that_is_concave_only_where_it_can_be_reached():
    """It never exceeds 100, and replacing costs far more, so the optimum is 100."""
    weights = np.r_[39.0, np.ones(39)]

    def outer(sums, _):
        return 100 * (1 - (1 - sums[:, 0] / weights.sum()) ** 3)

    sums = Sums(lambda i: [0, weights[i]], outer, "concave")
    loss = SharedCost("loss", lambda x, waits: outer((x @ weights)[:, None], waits), sums=sums)
    part = Component(wear=Wear.from_increments([0.5, 0.5]), replacement_cost=[900, 900])
    model = ComponentModel([part] * 40, running_cost=loss)
    assert 80 < lagrangian_bound(model, None, 0.1, 1).bound <= 100


def test_a_cost_that_is_convex_only_where_it_can_be_reached():
    def outer(sums, _):
        return sums[:, 0] ** 2 + 1000 * np.sin(np.pi * sums[:, 0]) ** 2

    sums = Sums(lambda _: range(3), outer, "convex")
    model = many(SharedCost("drag", sums.function, sums=sums), 3)
    least = solve(Given(given=model)).upper
    assert 0.7 * least < lagrangian_bound(model, None, 0.1, 1).bound <= least


def test_a_false_claim_of_symmetry_leaves_the_optimum_right():
    """Only the third component matters. It is replaced on leaving level 0: in 3 steps of 10."""
    lead = SharedCost("lead", lambda x, _: 40.0 * (x[:, 2] == 2), monotone=True, symmetric=True)
    system = Given(given=ComponentModel([PART] * 3, state_cost=lead))
    assert lower_bound(system, effort=0.1) == pytest.approx(1.5, 1e-6)
    assert solve(system).cost_rate == pytest.approx(1.5, 1e-6)


def total(x):
    return x.sum(axis=1)


def plain(curvature):
    return Sums(lambda _: range(3), lambda sums, _: sums[:, 0], curvature)


DENTED = Sums(lambda _: range(3), lambda s, _: s[:, 0] - 0.01 * (s[:, 0] == 79), "concave")


@pytest.mark.parametrize(
    ("cost", "claim"),
    [
        (SharedCost("own", lambda x, _: total(x) * (total(x == 1) != 39), True), "monotone"),
        (SharedCost("own", lambda x, _: 1e9 * total(x > 1) + (total(x) == 0), True), "monotone"),
        (SharedCost("own", lambda x, _: x @ np.r_[2, np.ones(39)], True, True), "symmetric"),
        (SharedCost("own", lambda x, _: total(x) * (x != 1).any(1), sums=plain("convex")), "by"),
        (SharedCost("own", DENTED.function, sums=DENTED), "concave"),
    ],
)
def test_a_declaration_that_fails_on_few_of_many_states_is_refuted(cost, claim):
    with pytest.raises(ValueError, match=f"the own cost is declared {claim}"):
        verified(many(cost))


ROOTS = Sums(lambda i: np.arange(3) * (2 + i) ** 0.37, lambda s, _: s[:, 0] ** 2, "convex")
TWO = Sums(lambda _: np.ones((1, 3, 2)), lambda s, _: s.min(axis=1), "concave")


@pytest.mark.parametrize(
    ("cost", "reason"),
    [
        (SharedCost("own", lambda x, _: x[:, 0] + x[:, 1], True), "too many states"),
        (SharedCost("own", lambda x, _: total(x > x.mean(1, keepdims=True)), True), "too many"),
        (SharedCost("own", lambda x, _: x[:, 0] if 7 in total(x) else total(x), True), "too many"),
        (SharedCost("own", ROOTS.function, sums=ROOTS), "too many values"),
        (SharedCost("own", TWO.function, sums=TWO), "one finite sum"),
    ],
)
def test_what_cannot_be_verified_is_refused_by_name(cost, reason, monkeypatch):
    monkeypatch.setattr(covering, "MAX_WORK", 10**5)
    monkeypatch.setattr("cbm_baselines.bounds.methods._fits", lambda *_: False)
    with pytest.raises(ValueError, match=f"no lower bound .* own cost .*{reason}"):
        lower_bound(Given(given=many(cost)), effort=0.01)


def test_a_true_declaration_is_verified_on_hundreds_of_components():
    sums = Sums(lambda _: range(3), lambda sums, _: sums[:, 0] ** 2 / 100, "convex")
    drag = SharedCost("drag", lambda x, _: total(x) ** 2 / 100, True, True, sums)
    found, totals = verified(many(drag, 200)).running_cost, np.arange(401.0)
    assert found.symmetric
    assert found.sums(totals[:, None], np.zeros(401, int)) == pytest.approx(totals**2 / 100)


@given(seed=st.integers(0, 10**6))
def test_the_states_of_a_covering_have_every_cost_that_there_is(seed):
    rng = np.random.default_rng(seed)
    weights, limits = rng.integers(4, size=7) / 10, rng.integers(3, size=7)

    def function(x, _):
        middle = np.sort(x * (limits > 0), axis=1)[:, 4]
        return x @ weights + 10 * (x + limits).max(1) + 100 * middle + 1000 * (x >= limits).all(1)

    cost = SharedCost("own", function)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(covering, "MAX_WORK", 10**5)
        found = covering.Covering(many(cost, 7), cost, 0, 7, [])
    assert not found.is_exhaustive
    listed = np.concatenate([found.costs(levels) for levels in found.states()])
    every = cost(np.array(list(itertools.product(range(3), repeat=7))))
    assert set(listed.round(6)) == set(every.round(6)) and len(listed) < len(every)


@pytest.mark.parametrize("name", ["LoadSharing", "Tubes"])
def test_built_in_declarations_pass_the_check_that_they_are_spared(name):
    model = make_system(f"cbm/{name}-v0").cached_model
    when = "state_cost" if model.state_cost else "running_cost"
    cost = getattr(model, when)
    assert cost.is_proven(model.components) and not cost.is_proven(model.components[:1])
    assert not replace(cost).is_proven(model.components)
    assert getattr(verified(replace(model, **{when: replace(cost)})), when).sums


def test_a_subclass_that_changes_the_loss_is_not_trusted():
    @dataclass(frozen=True, kw_only=True)
    class Cheaper(Tubes):
        def daily_loss(self, pressures):
            return super().daily_loss(pressures) / 2

    with pytest.raises(ValueError, match="the loss cost is declared by sums"):
        lagrangian_bound(Cheaper(grid_step=10).cached_model, None, 0.0, 1)


def test_an_optimum_that_rests_on_unproven_symmetry_is_no_exact_reference(monkeypatch):
    monkeypatch.setattr(symmetry, "EXHAUSTIVE_UP_TO", 0)
    monkeypatch.setattr("cbm_baselines.references.best_known.heuristics", lambda _: {})
    cost = SharedCost("own", lambda x, _: x[:, 0] + x[:, 1] + x[:, 2], symmetric=True)
    with pytest.warns(UnprovenSymmetryWarning):
        found = reference(Given(given=many(cost, 3)), effort=0.01)
    assert found.lower == -math.inf and not found.exact
