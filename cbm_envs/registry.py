"""The registered ids. What an id simulates never changes: new behaviour gets a new version."""

import sys
from typing import Any

import gymnasium as gym

from cbm_envs.parameters import unknown
from cbm_envs.system import System, build_system
from cbm_envs.systems.bridge import Bridge
from cbm_envs.systems.geometric import Geometric
from cbm_envs.systems.load_sharing import LoadSharing
from cbm_envs.systems.series import Series
from cbm_envs.systems.tabular import Tabular
from cbm_envs.systems.tubes import Tubes

ENTRY_POINT = "cbm_envs.env:MaintenanceEnv"

# Each ladder's ids, from small to large.
LADDERS: dict[str, list[str]] = {}


def register(env_id: str, system: type[System], **parameters: Any) -> None:
    """Make `gym.make(env_id)` and `gym.make_vec(env_id)` build `system(**parameters)`."""
    # By name where possible, so that the spec survives `to_json`.
    named = getattr(sys.modules.get(system.__module__), system.__qualname__, None) is system
    gym.register(
        env_id,
        entry_point=ENTRY_POINT,
        vector_entry_point="cbm_envs.vector:MaintenanceVectorEnv",
        kwargs={"system": f"{system.__module__}:{system.__name__}" if named else system}
        | parameters,
    )


def registered_ids() -> list[str]:
    """Every id made by `register`, users' own included."""
    return [name for name, spec in gym.registry.items() if spec.entry_point == ENTRY_POINT]


def make_system(env_id: str, parameters: dict[str, Any] | None = None) -> System:
    """The system of an id, which may be `module:id` as for `gym.make`."""
    module, _, name = env_id.rpartition(":")
    if module:
        __import__(module)
    if name not in registered_ids():
        raise ValueError(unknown("id", name, registered_ids()))
    settings = dict(gym.spec(name).kwargs)
    return build_system(settings.pop("system"), settings | (parameters or {}))


def fleet(n: int) -> dict[str, Any]:
    """Parameters of `cbm/LoadSharing-v0` for a fleet of `n` identical components."""
    return {"n_components": n, "rate": 35 * n / 100, "min_working": n // 2, "setup_cost": 2 * n}


def mixed_fleet(n: int) -> dict[str, Any]:
    """As `fleet`, with rates from 0.7 to 1.3 times the fleet's."""
    return fleet(n) | {"rate": [0.35 * n * (0.7 + 0.6 * i / max(1, n - 1)) for i in range(n)]}


def _case(name: str, system: type[System], ladder: str | None = None, **parameters: Any) -> None:
    register(f"cbm/{name}-v0", system, **parameters)
    if ladder:
        LADDERS.setdefault(ladder, []).append(f"cbm/{name}-v0")


def _register_all() -> None:
    _case("LoadSharing", LoadSharing)
    for setup in (4, 8):
        for n in (2, 3):
            for name, sharing in (("None", 0), ("Weak", 0.5), ("Even", 1), ("Strong", 1.5)):
                case = {"n_components": n, "setup_cost": setup, "load_sharing": sharing}
                _case(f"LoadSharing{n}-{name}-Setup{setup}", LoadSharing, None, **case)
    for n in (4, 8, 12, 20, 30, 40, 100):
        _case(f"Fleet{n}", LoadSharing, "fleet", **fleet(n))
    for n in (4, 6, 8, 9, 10, 30):
        _case(f"MixedFleet{n}", LoadSharing, "mixed-fleet", **mixed_fleet(n))

    def costs(setup: int, preventive: int, corrective: int) -> dict[str, Any]:
        return {"setup_cost": setup, "preventive_cost": preventive, "corrective_cost": corrective}

    _case("Series", Series, "series")
    _case("Series-Setup20", Series, **costs(20, 20, 80))
    _case("Series-Unequal-Setup20", Series, scale=[1 / 2, 1 / 6], **costs(20, 30, 80))
    _case("Series-Unequal-Setup47", Series, scale=[1 / 2, 1 / 6], **costs(47, 3, 53))
    for n in (7, 12, 22, 32, 202):
        name = "Series-Setup30" if n == 12 else f"Series-Levels{n}"
        _case(name, Series, "series-levels", n_levels=n, **costs(30, 10, 70))
    _case("Series-Continuous", Series, dynamics="continuous", **costs(30, 10, 70))
    for n in (3, 5, 8, 30):
        _case(f"Series{n}", Series, "series", n_components=n)

    _case("Geometric1", Geometric, "geometric", n_failure_types=1)
    _case("Geometric", Geometric, "geometric")
    for n in (3, 4):
        _case(f"Geometric{n}", Geometric, "geometric", n_failure_types=n)

    _case("Tubes", Tubes, "tubes")
    _case("Tubes-Continuous", Tubes, dynamics="continuous")
    _case("Tubes-Inspected", Tubes, dynamics="continuous", inspection_cost=50)
    _case("Tubes3", Tubes, "tubes", n_components=3, grid_step=2)
    _case("Tubes8", Tubes, "tubes", n_components=8, grid_step=2)

    _case("Bridge1", Bridge, "bridge", counts=[1, 0])
    _case("Bridge2", Bridge, "bridge", counts=[1, 1])
    _case("Bridge4", Bridge, "bridge", counts=[2, 2])
    _case("Bridge", Bridge, "bridge")
    _case("Bridge-Published", Bridge, dynamics="published")
    _case("Bridge-Published-Type1", Bridge, dynamics="published", counts=[1, 0])
    _case("Bridge-Published-Type2", Bridge, dynamics="published", counts=[0, 1])

    _case("Tabular", Tabular)


_register_all()
