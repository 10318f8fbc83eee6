"""The options of `reset`, and the states in which they start an episode."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cbm_envs.adapters import step_counter
from cbm_envs.adapters.encoding import Encoding
from cbm_envs.arrays import Array
from cbm_envs.parameters import unknown


class UnknownOptionWarning(UserWarning):
    """`reset` was given an option that it does not have, and ignored it.

    Example:
        >>> import warnings, gymnasium as gym, cbm_envs
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = gym.make("cbm/LoadSharing-v0").reset(options={"stat": [1, 2]})
        >>> print(caught[-1].message)
        reset ignores the unknown option 'stat'. Did you mean 'state'?
    """


def read_options(options: Any, known: Sequence[str]) -> Mapping[str, Any]:
    """The options as a mapping. Others than the `known` only warn: a wrapper may read them."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise ValueError(f"options must be a dict such as {{'state': ...}}, got {options!r}")
    for name in options:
        if name not in known:
            message = f"reset ignores the {unknown('option', str(name), known)}"
            warnings.warn(message, UnknownOptionWarning, stacklevel=3)
    return options


def start_states(encoding: Encoding, observations: Any, n: int | None) -> Array | None:
    """Hidden states for `options["state"]`, if given: one observation, or one for each of `n`."""
    simulator = encoding.system.cached_simulator
    if observations is None:
        return None
    try:
        rows, single = encoding.read_observations(observations)
    except ValueError as error:
        raise ValueError(f"options['state']: {error}") from None
    if not single and len(rows) != n:
        wanted = "one observation" + (f", or one per copy ({n})" if n else "")
        raise ValueError(f"options['state'] takes {wanted}, got a batch of {len(rows)}")
    states, new = simulator.restore(rows), simulator.start(1)
    fits = states.shape == (len(rows), *new.shape[1:]) and states.dtype == new.dtype
    if not (fits and np.allclose(simulator.observe(states), rows, rtol=0, atol=1e-5)):
        raise ValueError(
            f"cannot start at options['state']: {type(simulator).__name__}.restore must return "
            "states of the type and shape that start returns, which show the observations given"
        )
    if step_counter.folder:
        step_counter.add(step_counter.CHOSEN_STARTS, 1)
    return np.repeat(states, n or 1, axis=0) if single else states
