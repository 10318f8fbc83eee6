"""Which settings an agent gets."""

from dataclasses import dataclass

import pytest

from cbm_agents.settings import SYNONYMS, check_settings, default_settings
from cbm_envs import Component, ComponentModel, System, Wear
from cbm_envs.registry import make_system, registered_ids
from instances import SYSTEMS, instance

TUNED_ON = {
    "LoadSharing": "components",
    "Series": "waits",
    "Geometric": "counters",
    "Tubes": "coupled",
    "Bridge": "inspections",
    "KOutOfN": "noisy",
    "Tabular": "table",
    "MultiSite": "sites",
}


def test_built_in_systems_get_the_settings_that_were_tuned_on_them():
    systems = [make_system(name) for name in registered_ids() if name.startswith("cbm/")]
    systems += [instance(name, 0)[0].unwrapped.system for name in SYSTEMS]
    systems += [make_system("cbm/Tubes-v0", {"interaction_scale": 0, "grid_step": 40})]
    systems += [make_system("cbm/LoadSharing-v0", {"load_sharing": 0, "failure_level": 1})]
    for system in systems:
        assert system.cached_model.structure == TUNED_ON[type(system).__name__]


@pytest.mark.parametrize("agent", ["ppo", "dqn", "structured"])
def test_settings_go_by_structure_and_not_by_name(agent):
    series = make_system("cbm/Series-v0")

    class Derived(type(series)):
        pass

    @dataclass(frozen=True, kw_only=True)
    class Bridge(System):  # a user's own, which is no more than called so
        def model(self):
            part = Component(wear=Wear.from_increments([0.5, 0.5]), replacement_cost=[1, 1, 5])
            return ComponentModel([part], waits=[1, 2])

    expected = default_settings(agent, series)
    assert expected != default_settings(agent, make_system("cbm/Tabular-v0"))
    assert default_settings(agent, Derived()) == default_settings(agent, Bridge()) == expected


@pytest.mark.parametrize(("synonym", "key"), SYNONYMS.items())
def test_a_synonym_sets_the_released_key(synonym, key):
    system = make_system("cbm/Series-v0")
    defaults = default_settings("structured", system) | default_settings("scalable", system)
    assert check_settings({synonym: 1}, defaults) == {key: 1}
    with pytest.raises(ValueError, match=f"^{synonym} must be"):
        check_settings({synonym: -1}, defaults)
    with pytest.raises(TypeError, match="the same setting"):
        check_settings({synonym: 1, key: 1}, defaults)
