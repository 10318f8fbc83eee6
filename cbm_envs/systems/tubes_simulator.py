"""The tubes with their true pressures hidden: continuous wear, costly inspections, or both."""

import numpy as np

from cbm_envs._types import Array
from cbm_envs.simulator import Simulator, bit_masks
from cbm_envs.systems.tubes import Tubes


class PressureSimulator(Simulator):
    """A state is each tube's pressure, then each one's last seen level, then the days since."""

    def __init__(self, system: Tubes) -> None:
        self.system = system
        self.n = system.n_components
        self.watched = system.inspection_cost == 0
        hidden = not self.watched
        self.observation_sizes = np.array([*(system.tops + 1), *[system.max_wait] * hidden])
        self.action_sizes = np.full(self.n + hidden, 2)
        self.parts = ("setup", "preventive", "corrective", "loss", *["inspection"] * hidden)

    def start(self, n: int) -> Array:
        return np.zeros((n, 2 * self.n + 1))

    def observe(self, state: Array) -> Array:
        return state[:, self.n : self.n + len(self.observation_sizes)].astype(np.int64)

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        system, n = self.system, self.n
        pressure, seen, days = state[:, :n], state[:, n:-1], state[:, -1]
        over = seen == system.tops
        cleaned = over | ((actions[:, :n] > 0) & (days == 0)[:, None])
        left = np.where(over, system.corrective_residual, system.preventive_residual)
        if system.dynamics == "grid":
            left = np.minimum(np.rint(left / system.grid_step), system.tops - 1) * system.grid_step
        pressure[cleaned] = np.minimum(pressure, left)[cleaned]
        seen[cleaned] = self._levels(pressure)[cleaned]
        inspect = np.ones(len(state), bool)
        if not self.watched:
            inspect = (actions[:, n] > 0) | (days == system.max_wait - 1)
        parts = [
            system.setup_cost * cleaned.any(axis=1),
            (cleaned & ~over) @ np.array(system.preventive_cost),
            over @ np.array(system.corrective_cost),
            system.daily_loss(pressure),
            system.inspection_cost * inspect,
        ][: len(self.parts)]
        pressure += self._rise(system.mean_rises(pressure), rng)
        np.maximum(pressure, 0, out=pressure)
        seen[inspect] = self._levels(pressure)[inspect]
        days[:] = np.where(inspect, 0, days + 1)
        return np.array([sum(parts), np.ones(len(state)), *parts])

    def masks(self, observations: Array) -> Array:
        over = observations[:, : self.n] == self.system.tops
        if self.watched:
            return bit_masks(over, np.zeros_like(over))
        days = observations[:, self.n :]
        due = days == self.system.max_wait - 1
        unseen = np.broadcast_to(days > 0, over.shape)
        return np.hstack([bit_masks(over, unseen), bit_masks(due, np.zeros_like(due))])

    def _levels(self, pressure: Array) -> Array:
        system = self.system
        within = np.minimum(np.rint(pressure / system.grid_step), system.tops - 1)
        return np.where(pressure > np.add(system.safety_limit, 1e-9), system.tops, within)

    def _rise(self, mean: Array, rng: np.random.Generator) -> Array:
        spread = np.array(self.system.spread)
        if self.system.dynamics == "continuous":
            rise: Array = mean + spread * rng.standard_normal(mean.shape)
            return rise
        jumps, chances = self.system.grid_rise(mean, spread)
        picks = (chances.cumsum(axis=-1)[..., :-1] <= rng.random((*mean.shape, 1))).sum(axis=-1)
        return np.asarray(
            np.take_along_axis(jumps, picks[..., None], axis=-1)[..., 0] * self.system.grid_step
        )
