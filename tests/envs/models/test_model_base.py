"""What every kind of model says about itself."""

import pytest

from cbm_envs import Component, ComponentModel, NoisyModel, Wear
from cbm_envs.registry import make_system


@pytest.mark.parametrize(
    ("name", "structure", "n_components", "hidden", "fixed", "deterministic"),
    [
        ("Fleet4-v0", "components", 4, False, True, True),
        ("Series-v0", "waits", 2, False, True, True),
        ("Tubes-v0", "coupled", 2, False, True, True),
        ("Bridge-v1", "inspections", 7, False, True, True),
        ("KOutOfN-v0", "noisy", 4, True, True, False),
        ("Geometric-v0", "counters", 0, False, False, True),
        ("Tabular-v0", "table", 0, False, True, False),
    ],
)
def test_models_describe_themselves(name, structure, n_components, hidden, fixed, deterministic):
    model = make_system(f"cbm/{name}").cached_model
    assert (model.structure, len(model.components)) == (structure, n_components)
    assert (model.partially_observed, model.fixed_durations) == (hidden, fixed)
    assert model.deterministic_actions == deterministic


def test_the_longest_life_is_a_sum_of_geometric_sojourn_times():
    wear = Wear.from_increments([0.9, 0.1])
    timed = ComponentModel([Component(wear=wear, replacement_cost=[1] * 4)], waits=[0.5, 2])
    assert (timed.longest_life, timed.steps_per_life(4)) == pytest.approx((3 * 10 * 2, 15))
    assert timed.shortest_duration == 0.5
    noisy = make_system("cbm/KOutOfN-v0").cached_model
    assert noisy.longest_life == pytest.approx(1 / 0.18 + 1 / 0.13)
    assert make_system("cbm/Tabular-v0").cached_model.longest_life == pytest.approx(5 + 1 / 0.3)


def test_code_for_one_kind_refuses_another_by_name():
    model = make_system("cbm/Fleet4-v0").cached_model
    assert model.expect(ComponentModel) is model
    with pytest.raises(TypeError, match="needs a NoisyModel, got a ComponentModel"):
        model.expect(NoisyModel)
