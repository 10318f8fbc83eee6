"""The natively batched Gymnasium environment of any system."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cbm_envs.adapters import step_counter
from cbm_envs.adapters.drawn_copies import DrawnCopies
from cbm_envs.adapters.encoding import Encoding
from cbm_envs.adapters.fixed import FixedParameters
from cbm_envs.adapters.initial_states import read_options, start_states
from cbm_envs.adapters.pinning import Pinnable
from cbm_envs.adapters.recording import Taped
from cbm_envs.adapters.rendering import RENDER_METADATA, check_render_mode, render
from cbm_envs.adapters.single import HORIZON_SLACK, check_step_limit
from cbm_envs.arrays import Array
from cbm_envs.instances import chosen_instances, first_system, take_env_options
from cbm_envs.parameters import check_number, is_list
from cbm_envs.simulators.layout import SpaceLayout
from cbm_envs.system import System

SPACES = ("observation_space", "action_space")


class MaintenanceVectorEnv(FixedParameters, Pinnable, Taped, VectorEnv[Any, Any, Any]):
    """Many copies of `MaintenanceEnv` in one compiled step, as `gym.make_vec` returns them.

    The copies draw from one random generator. `info` differs from that of `SyncVectorEnv` in two
    places, on which released programs rely. In same-step mode an episode's last costs are in `info`
    as well as in `final_info`. In next-step mode the step that resets a copy has the reset's zeros,
    but its masks such as `_cost` are false.

    Args:
        system: A `System`, its class, or the class's address as "module:name".
        num_envs: The number of copies.
        max_episode_steps: Also truncate an episode after this many steps.
        render_mode: "ansi", "rgb_array" or None.
        autoreset_mode: Any of Gymnasium's three. Its vector wrappers expect the default.
        float_observations: As for `MaintenanceEnv`.
        flat_actions: As for `MaintenanceEnv`.
        disable_env_checker: Accepted as `gym.make` accepts it. There is no checker to disable.
        **parameters: The system's parameters, with `instances` and `context` as for
            `MaintenanceEnv`. Each copy draws its own instances.

    Raises:
        TypeError: For an unknown parameter.
        ValueError: For a value that is out of range.

    Example:
        >>> import gymnasium as gym, cbm_envs
        >>> envs = gym.make_vec("cbm/LoadSharing-v0", num_envs=2)
        >>> observations, info = envs.reset(seed=0)
        >>> envs.step([[0, 1], [1, 1]])[1].tolist()
        [-9.0, -14.0]
    """

    metadata = RENDER_METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        system: str | type[System] | System,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        *,
        float_observations: bool | str = False,
        flat_actions: bool = False,
        disable_env_checker: bool | None = None,
        **parameters: Any,
    ) -> None:
        self.instances, context = take_env_options(system, parameters)
        self.system = first_system(system, parameters, self.instances)
        self.num_envs = check_number("num_envs", num_envs, at_least=1, whole=True)
        self.render_mode = check_render_mode(render_mode)
        self.autoreset_mode = autoreset_mode
        self.max_episode_steps = check_step_limit(max_episode_steps)
        simulator = self.system.cached_simulator
        self.encoding = Encoding(self.system, float_observations, flat_actions, context)
        self.single_observation_space = self.encoding.observation_space
        self.single_action_space = self.encoding.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._keys = simulator.info_keys
        self._all_keys = self._keys + ("site_costs",) * bool(simulator.n_sites)
        self._mask_keys = tuple(f"_{key}" for key in self._all_keys)
        self._all_present = np.ones((len(self._all_keys), self.num_envs), bool)
        self._end = np.array(self.system.horizon * HORIZON_SLACK)
        self._state = simulator.start(self.num_envs)
        self._time = np.zeros(self.num_envs)
        self._steps = np.zeros(self.num_envs, np.int64)
        self._ended: Array | None = None  # the copies that wait for a reset, if any do
        self.drawn: DrawnCopies | None = None
        if self.instances:
            self._become(self.instances.numbers[0])
        self._notes: dict[str, tuple[Any, ...]] = {}
        self._fix(self.system, "num_envs")

    @property
    def autoreset_mode(self) -> AutoresetMode:
        mode: AutoresetMode = self.metadata["autoreset_mode"]
        return mode

    @autoreset_mode.setter
    def autoreset_mode(self, mode: AutoresetMode | str) -> None:
        self.metadata = self.metadata | {"autoreset_mode": AutoresetMode(mode)}

    @property
    def space_layout(self) -> SpaceLayout:
        """Which entries of an observation and of an action belong to which component."""
        return self.encoding.space_layout

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start the copies of `options["reset_mask"]`, or all: new, or at `options["state"]`.

        With `instances`, `options["instance"]` picks one for all copies, or one for each.
        """
        chosen = read_options(options, ["state", "reset_mask", *["instance"] * bool(self.drawn)])
        which = np.asarray(chosen.get("reset_mask", np.ones(self.num_envs, bool)))
        if which.shape != (self.num_envs,) or which.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans")
        states = start_states(self.encoding, chosen.get("state"), self.num_envs)
        picked = chosen_instances(chosen.get("instance"), self.num_envs) if self.drawn else None
        super().reset(seed=self._join_seeds(seed) if is_list(seed) else seed)
        self._renew(which, picked)
        if states is not None:
            self._state[which] = states[which]
        if self._ended is not None:
            waiting = self._ended[~which[self._ended]]
            self._ended = waiting if len(waiting) else None
        info = {key: np.zeros(self.num_envs) for key in self._keys}
        if n_sites := self.system.cached_simulator.n_sites:
            info["site_costs"] = np.zeros((self.num_envs, n_sites))
        if self.drawn:
            info |= {"instance": self.drawn.numbers.copy(), "_instance": which.copy()}
        return self._observe(), info | {key: which.copy() for key in self._mask_keys}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        simulator = self.system.cached_simulator
        n, time, steps = self.num_envs, self._time, self._steps
        check = self.encoding.actions if self.encoding.flat else simulator.check_for_step
        rows = check(actions, n)
        if self._ended is not None:
            rows = self._prepare_ended(self._ended, rows)
        outcome = (self.drawn or simulator).step(self._state, rows, self.np_random)
        time += outcome[1]
        present = self._all_present.copy()
        if self.max_episode_steps:
            steps += 1
        if self._ended is not None:  # this step only resets them
            self._renew(self._ended)
            outcome[:, self._ended] = 0
            present[:, self._ended] = False
            self._ended = None
        truncated = time >= self._end
        if self.max_episode_steps:
            truncated |= steps >= self.max_episode_steps
        # Not strict: an array ends its iteration by an exception, which takes microseconds.
        info: dict[str, Any] = dict(zip(self._keys, outcome, strict=False))
        info.update(zip(self._mask_keys, present, strict=False))
        if simulator.n_sites:
            info["site_costs"] = outcome[len(self._keys) :].T
        ended = truncated.nonzero()[0]
        if len(ended) and self.autoreset_mode is AutoresetMode.SAME_STEP:
            self._add_final(info, truncated)
            self._renew(ended)
        elif len(ended):
            self._ended = ended
        if self.drawn:
            info["instance"], info["_instance"] = self.drawn.numbers.copy(), np.ones(n, bool)
        if step_counter.folder:
            step_counter.add(step_counter.STEPS, n)
        return self._observe(), -outcome[0], np.zeros(n, bool), truncated, info

    def action_masks(self) -> Array:
        """`MaintenanceEnv.action_masks` for every copy."""
        return self.encoding.masks(self.system.cached_simulator.observe(self._state))

    def render(self) -> Any:
        rows = zip(self.system.cached_simulator.observe(self._state), self._time, strict=True)
        return tuple(render(self.render_mode, self.system, row, time) for row, time in rows)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's attribute `name`, or the result of its `action_masks` or `render`."""
        if name in ("action_masks", "render"):
            return tuple(getattr(self, name)(*args, **kwargs))
        if name == "system" and self.drawn:
            return tuple(self.drawn.systems)
        if name in self._notes:
            return tuple(x(*args, **kwargs) if callable(x) else x for x in self._notes[name])
        value = getattr(self, f"single_{name}" if name in SPACES else name)
        if callable(value):
            raise AttributeError(f"batched copies have no method {name!r} of their own")
        return (value,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """As `call`, which is what it means in Gymnasium's own vector envs."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Give the copies an attribute of your own, or a `render_mode`: one value, or one each."""
        each = tuple(values) if isinstance(values, list | tuple) else (values,) * self.num_envs
        if len(each) != self.num_envs:
            raise ValueError(f"values must be one value or {self.num_envs}, got {len(each)}")
        if name == "render_mode":
            if any(mode != each[0] for mode in each):
                raise ValueError("the copies share their render_mode, so give them all the same")
            self.render_mode = check_render_mode(each[0])
        elif hasattr(self, name) or name in self._fixed:
            raise AttributeError(f"{name} is fixed when the batch is made: make another instead")
        else:
            self._notes[name] = each

    def _prepare_ended(self, ended: Array, actions: Array) -> Array:
        """Copies that have `ended` are stepped with the rest, and what comes of that is dropped."""
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded(
                f"the episode of copy {ended[0]} has ended, and autoreset is disabled: call "
                "reset(options={'reset_mask': truncated}) before step()"
            )
        simulator = self.system.cached_simulator
        if simulator.refuses_actions:
            masks, actions = simulator.masks(simulator.observe(self._state[ended])), actions.copy()
            each = np.split(masks, simulator.action_sizes.cumsum()[:-1], axis=1)
            actions[ended] = np.column_stack([mask.argmax(axis=1) for mask in each])
        return actions

    def _join_seeds(self, seeds: Any) -> int | None:
        """One seed for the shared generator from one per copy, as Gymnasium's vector envs take."""
        if len(seeds) != self.num_envs:
            raise ValueError(
                f"seed must be one seed or a list of {self.num_envs}, got {len(seeds)}"
            )
        given = [seed for seed in seeds if seed is not None]
        for seed in given:
            if not isinstance(seed, int | np.integer) or seed < 0:
                raise ValueError(f"each seed must be an integer of at least 0, got {seed!r}")
        return int(np.random.SeedSequence(given).generate_state(1)[0]) if given else None

    def _observe(self) -> Array:
        rows = self.system.cached_simulator.observe(self._state)
        return self.encoding.observations(rows, self.drawn.context if self.drawn else None)

    def _become(self, instance: int) -> None:
        assert self.instances is not None
        system = self.instances.system(instance)
        encoding = self.encoding.of_instance(system)
        drawn = DrawnCopies(self.instances, instance, self.num_envs, encoding.context is not None)
        vars(self).update(system=system, encoding=encoding, drawn=drawn)

    def _renew(self, which: Array, instances: list[int] | None = None) -> None:
        if self.drawn:
            self.drawn.draw(np.arange(self.num_envs)[which], self.np_random, instances)
        new = self.system.cached_simulator.draw_start(len(self._time[which]), self.np_random)
        self._state[which], self._time[which], self._steps[which] = new, 0, 0

    def _add_final(self, info: dict[str, Any], ended: Array) -> None:
        final = {key: (info[key].T * ended).T for key in self._all_keys}
        final |= {key: ended.copy() for key in self._mask_keys}
        if self.drawn:
            final |= {"instance": self.drawn.numbers * ended, "_instance": ended.copy()}
        last = np.full(self.num_envs, None, object)
        observations = self._observe()
        for env in ended.nonzero()[0]:
            last[env] = observations[env]
        info.update(
            final_obs=last, _final_obs=ended.copy(), final_info=final, _final_info=ended.copy()
        )


class ContinuingVectorEnv(MaintenanceVectorEnv):
    """The batch as a continuing task: whatever the horizon, a copy runs until it is reset."""

    def __init__(self, system: type[System] | System, num_envs: int, **keywords: Any) -> None:
        super().__init__(system, num_envs, autoreset_mode=AutoresetMode.DISABLED, **keywords)
        self._end = np.array(np.inf)
