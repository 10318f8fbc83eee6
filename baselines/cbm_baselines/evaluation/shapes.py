"""Whether a function that steps a single env wants one observation, or a batch of one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbm_baselines.evaluation.actors import PolicyCaller, PolicyInput
from cbm_baselines.evaluation.stepping import EnvRunner
from cbm_baselines.evaluation.wrappers import join, split
from cbm_envs.interface import Array

N_VIEWS, REPEATS = 64, 8


def infer_input_shape(
    caller: PolicyCaller, choose: Callable[[PolicyInput], Any], runner: EnvRunner, alone: bool
) -> None:
    """Set `caller.by_single`, to `alone` if both shapes work alike. `choose` calls the policy."""
    view, space = runner.first_view(), runner.stack.action_space
    known = (
        caller.is_sb3 or caller.is_ours or caller.is_slow or hasattr(caller.policy, "for_agents")
    )
    ambiguous = runner.is_single and not known
    working, failures = [], []
    for by_single in (False, True) if ambiguous or caller.by_single else (False,):
        caller.by_single = by_single
        try:
            shape = np.shape(choose(view))
            if space.shape is not None and shape != (runner.n, *space.shape):
                raise ValueError(
                    f"the action must have shape {(runner.n, *space.shape)} for a batch of "
                    f"{runner.n} and the action space {space}, got {shape}"
                )
            working.append(caller.by_single)
        except Exception as error:
            failures.append(error)
    if not working:
        raise failures[0]
    caller.by_single = working[0]
    if len(working) > 1 and not caller.predicts:
        found = _by_behaviour(caller, choose, runner.some_views(choose, N_VIEWS))
        caller.by_single = alone if found is None else found


def _by_behaviour(
    caller: PolicyCaller, choose: Callable[[PolicyInput], Any], views: list[PolicyInput]
) -> bool | None:
    """Both shapes give an action. None if it is the same one, as far as sampling can tell."""

    def answers(some: list[PolicyInput], repeats: int) -> tuple[Array, Array, Array]:
        """`[view, repeat, entry]` for each shape, and each view's difference in standard errors."""
        both = []
        for by_single in (True, False):
            caller.by_single = by_single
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
