"""Whether a function that steps a single env wants one observation, or a batch of one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbm_baselines.evaluation.actors import Actor, View
from cbm_baselines.evaluation.stepping import Driver
from cbm_baselines.evaluation.wrappers import join, split
from cbm_envs.interface import Array

N_VIEWS, REPEATS = 64, 8


def settle_shape(actor: Actor, choose: Callable[[View], Any], driver: Driver, alone: bool) -> None:
    """Set `actor.by_single`; to `alone`, if it makes no difference. `choose` asks the actor."""
    view, space = driver.first_view(), driver.stack.action_space
    known = actor.is_sb3 or actor.is_ours or actor.is_slow or hasattr(actor.policy, "for_agents")
    ambiguous = driver.is_single and not known
    working, failures = [], []
    for by_single in (False, True) if ambiguous or actor.by_single else (False,):
        actor.by_single = by_single
        try:
            shape = np.shape(choose(view))
            if space.shape is not None and shape != (driver.n, *space.shape):
                raise ValueError(
                    f"the action must have shape {(driver.n, *space.shape)} for a batch of "
                    f"{driver.n} and the action space {space}, got {shape}"
                )
            working.append(actor.by_single)
        except Exception as error:
            failures.append(error)
    if not working:
        raise failures[0]
    actor.by_single = working[0]
    if len(working) > 1 and not actor.predicts:
        found = _by_behaviour(actor, choose, driver.some_views(choose, N_VIEWS))
        actor.by_single = alone if found is None else found


def _by_behaviour(actor: Actor, choose: Callable[[View], Any], views: list[View]) -> bool | None:
    """Both shapes give an action. None if it is the same one, as far as chance lets that show."""

    def answers(some: list[View], repeats: int) -> tuple[Array, Array, Array]:
        """`[view, repeat, entry]` for each shape, and each view's difference in standard errors."""
        both = []
        for by_single in (True, False):
            actor.by_single = by_single
            both.append(
                np.array([[np.ravel(choose(x)) for _ in range(repeats)] for x in some], float)
            )
        error = np.sqrt((both[0].var(axis=1) + both[1].var(axis=1)) / repeats) + 1e-9
        return (
            both[0],
            both[1],
            (abs(both[0].mean(axis=1) - both[1].mean(axis=1)) / error).max(axis=1),
        )

    single, batched, differences = answers(views, REPEATS)
    suspects = [views[i] for i in np.argsort(differences)[-3:]]
    if differences.max() < 2 or answers(suspects, 20 * REPEATS)[2].max() < 6:
        return None
    if (single != single[:, :1]).any() or (batched != batched[:, :1]).any():
        raise ValueError(
            "the policy answers one observation otherwise than a batch of one, and as it is random "
            "or has memory, there is no telling which is meant. Pass OneAtATime(policy) for the "
            "first, or for the second an object with Stable-Baselines3's predict"
        )
    together = join([split(view.observations)[0] for view in views])
    try:
        rows = np.reshape(choose(views[0]._replace(observations=together)), (len(views), -1))
    except Exception:
        return True
    return not np.array_equal(rows, batched[:, 0])
