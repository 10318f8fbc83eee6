"""`check_system`: a statistical test of a system's simulator against its declared model."""

from collections.abc import Sequence
from typing import Any

from cbm_envs.parameters import check_number
from cbm_envs.simulators.conformance import DEFAULT_STEPS, N_COPIES, departure, random_actions
from cbm_envs.system import System, system_of

__all__ = ["check_system", "random_actions"]


def check_system(env: Any, *, steps: int = DEFAULT_STEPS, seed: int = 0) -> None:
    """Test a system's simulator against its model, statistically.

    The simulator runs under random actions, from frequent to rare. Its costs, durations and each
    component's next level are compared with the model's expectations, overall and by action entry
    and level, and so is the covariance of neighbouring components.

    Where levels are hidden, readings take their place. They are compared with the forecasts of a
    Bayes filter of the checker's own, and so are the beliefs that the simulator shows.

    The sites of a multi-site system are checked one by one, and share the steps.

    Args:
        env: An environment or a `System`.
        steps: The number of steps, at least 5,000. More steps find smaller faults.
        seed: Seeds the actions and the simulator.

    Raises:
        AssertionError: If the simulator departs from the model. The message says where.
        ValueError: For a system without a model, or a built-in one whose model is approximate.

    Example:
        >>> import gymnasium as gym, cbm_envs
        >>> cbm_envs.check_system(gym.make("cbm/LoadSharing-v0"), steps=5_000)
    """
    system = system_of(env)
    steps = check_number("steps", steps, at_least=10 * N_COPIES, whole=True)
    model = system.cached_model
    model.require("check_system")
    if model.sites:
        return _check_sites(model.sites, steps, seed)
    if not (system.has_own_simulator or model.partially_observed or system.fidelity == "exact"):
        raise ValueError("this system does not claim to simulate its model exactly")
    if fault := departure(model, system.cached_simulator, steps, seed):
        raise AssertionError(fault)


def _check_sites(sites: Sequence[System], steps: int, seed: int) -> None:
    distinct = {id(site): (number, site) for number, site in reversed(list(enumerate(sites)))}
    for number, site in distinct.values():
        try:
            check_system(site, steps=max(steps // len(distinct), 10 * N_COPIES), seed=seed)
        except (AssertionError, ValueError) as fault:
            raise type(fault)(f"sites[{number}]: {fault}") from None
