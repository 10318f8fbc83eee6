"""Tubes that speed up each other's fouling (Rasmekomen and Parlikad 2016)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.components import Component, ComponentModel, SharedCost, share
from cbm_envs.models.sums import Sums
from cbm_envs.models.wear import Wear, require_table
from cbm_envs.parameters import alternating, check_list, custom, is_list, optional, parameter
from cbm_envs.processes.hidden_wear import CoupledDrift
from cbm_envs.simulators.base import Simulator, bit_masks
from cbm_envs.system import Case, System
from cbm_envs.systems.tubes_file import read_model

Curve = tuple[tuple[float, ...], tuple[float, ...]]

# The paper shows its interactions only as figures. This stand-in is 0.5 Pa a day at 125 Pa.
STAND_IN_CURVE: Curve = ((0.0, 25.0, 50.0, 75.0, 100.0, 125.0), (0.0, 0.02, 0.08, 0.18, 0.32, 0.5))
MAX_RISE = 1e15  # levels in a day, which a float still counts exactly


def _per_tube(first: float, second: float, **limits: Any) -> Any:
    return parameter(alternating("n_components", first, second), per="n_components", **limits)


def _check_curves(name: str, value: Any, system: "Tubes") -> tuple[Curve, ...]:
    if value is None:
        return (STAND_IN_CURVE,) * system.n_components
    shaped = is_list(value) and all(is_list(curve) and len(curve) == 2 for curve in value)
    if not shaped or len(value) != system.n_components:
        raise ValueError(
            f"{name} takes one pair (pressures, extra rates) per tube ({system.n_components})"
        )
    curves = tuple((check_list(name, x), check_list(name, y, at_least=None)) for x, y in value)
    if any(len(x) != len(y) or (np.diff(x) <= 0).any() for x, y in curves):
        raise ValueError(f"{name} needs increasing pressures, and as many rates as pressures")
    return curves


def _check_loss(name: str, value: Any, system: "Tubes") -> Any:
    if value is not None and not callable(value):
        raise ValueError(f"{name} must be a function of pressures [n, tube], got {value!r}")
    return value


@dataclass(frozen=True, kw_only=True)
class Tubes(System):
    """Gas tubes, each fouling faster as the others clog. The interactions and loss are stand-ins.

    A step is a day. Tubes are cleaned, at once; the day's loss is charged on the pressures that
    remain; then each tube's pressure rises by a normal amount. Its mean is `rate`, plus the tube's
    interaction curve at the mean pressure of the others. A tube seen above its safety limit is
    cleaned whatever its bit says. Costs can be negative, because of the constant `benefit`.

    Observation: each tube's pressure in units of `grid_step`; the last level is above the limit.
    Action: one cleaning bit per tube.
    With an `inspection_cost`, tubes are seen only on inspection. The observation is then the levels
    last seen followed by the days since, the action ends with a bit that orders an inspection for
    tomorrow, and cleaning is possible only on the day of one. That case has no exact solution.
    Parts of the cost: `setup`, `preventive`, `corrective`, `loss`, and `inspection` if any.

    Args:
        n_components: M. Defaults alternate between the paper's two tubes.
        rate: Pa per day. One or one per tube.
        spread: Its standard deviation. One or one per tube.
        rate_growth: Extra Pa per day for each Pa of the tube's own pressure. One or one per tube.
        safety_limit: W, in Pa. One or one per tube.
        preventive_cost: c_pr. One or one per tube.
        corrective_cost: c_cr. One or one per tube.
        preventive_residual: xi_p, the pressure in Pa that preventive cleaning leaves. One or one
            per tube.
        corrective_residual: xi_c, likewise.
        setup_cost: Once per day with any cleaning; the paper has none.
        interaction: f; per tube, pressures and extra Pa per day, interpolated linearly and constant
            beyond the ends. By default a stand-in.
        interaction_scale: Multiplies the curves; 0 makes the tubes independent.
        loss: h; a function from pressures `[n, tube]` to the day's loss `[n]`. By default a
            stand-in: `loss_scale * M * u**2`, where u is the mean of pressure over safety limit.
        loss_scale: Of the stand-in.
        benefit: Earned per tube and day. Gaps are measured without it.
        inspection_cost: c_in; 0 means observed daily.
        max_wait: The longest interval between costly inspections, in days.
        grid_step: Pa per level.
        dynamics: "grid" is the model that is solved. "continuous" does not round the pressure.
        capacity: The most preventive cleanings in a day. By default there is no limit.
        model_file: A file from `cbm fit`, which sets `n_components`, `rate`, `spread`,
            `rate_growth` and `interaction`.
        horizon: tau, days per episode.

    Raises:
        ValueError: If a parameter is out of range, or `model_file` is not a model of tubes.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("cbm_envs:cbm/Tubes-v0", grid_step=10, inspection_cost=50)
        >>> env.observation_space.nvec.tolist(), env.action_space
        ([16, 13, 100], MultiBinary(3))
    """

    n_components: int = parameter(2, at_least=1, at_most=10_000, whole=True)
    rate: tuple[float, ...] = _per_tube(2.26, 1.86, above=0)
    spread: tuple[float, ...] = _per_tube(0.22, 0.34)
    rate_growth: tuple[float, ...] = parameter(0.0, at_least=None, per="n_components")
    safety_limit: tuple[float, ...] = _per_tube(140.0, 110.0, above=0)
    preventive_cost: tuple[float, ...] = _per_tube(1645.0, 1837.0)
    corrective_cost: tuple[float, ...] = _per_tube(1645.0, 1837.0)
    preventive_residual: tuple[float, ...] = parameter(0.0, per="n_components")
    corrective_residual: tuple[float, ...] = parameter(0.0, per="n_components")
    setup_cost: float = parameter(0.0)
    interaction: tuple[Curve, ...] = custom(None, _check_curves)
    interaction_scale: float = parameter(1.0)
    loss: Callable[[Array], Array] | None = custom(None, _check_loss)
    loss_scale: float = parameter(60.0)
    benefit: float = parameter(105.3, at_least=None)
    inspection_cost: float = parameter(0.0)
    max_wait: int = parameter(100, at_least=1, at_most=100_000, whole=True)
    grid_step: float = parameter(1.0, above=0)
    dynamics: str = parameter("grid", choices=("grid", "continuous"))
    capacity: int | None = optional(at_least=1, whole=True)
    horizon: float = parameter(1826.0, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        limits = np.array(self.safety_limit)
        if not limits.max() / 1e6 <= self.grid_step <= limits.min():
            raise ValueError("grid_step must lie between a millionth of safety_limit and all of it")
        for name in ("preventive_residual", "corrective_residual"):
            if (getattr(self, name) >= limits).any():
                raise ValueError(f"{name} must be below safety_limit")
        steepest = max(abs(rate) for _, rates in self.interaction for rate in rates)
        for name, rise in (
            ("rate", max(self.rate)),
            ("spread", max(self.spread)),
            ("rate_growth", max(map(abs, self.rate_growth)) * max(self.safety_limit)),
            ("interaction times interaction_scale", steepest * self.interaction_scale),
        ):
            if rise > MAX_RISE * self.grid_step:
                raise ValueError(f"{name} is too large: over {MAX_RISE:g} of grid_step in a day")

    @classmethod
    def create(cls, **parameters: Any) -> Self:
        path = parameters.pop("model_file", None)
        stored = {} if path is None or path == "" else read_model(path, Tubes, parameters)
        return super().create(**stored | parameters)

    @property
    def fidelity(self) -> Literal["exact", "approximate", "none"]:
        if self.inspection_cost:
            return "none"
        return "exact" if self.dynamics == "grid" else "approximate"

    @property
    def offset(self) -> float:
        return -self.benefit * self.n_components

    @property
    def settling_steps(self) -> int:
        return 16_000  # fouling is nearly periodic, so tubes that start together long stay in step

    @property
    def caveat(self) -> str:
        used = ["interactions"] * (STAND_IN_CURVE in self.interaction) + ["loss"] * (not self.loss)
        return f"Tubes use stand-in {' and '.join(used)}, not the paper's data." if used else ""

    @cached_property
    def tops(self) -> Array:
        """Each tube's last level: the first grid point above its limit."""
        return np.array([int(limit / self.grid_step + 1e-9) + 1 for limit in self.safety_limit])

    def mean_rise(self, tube: int, own: Any, others: Any) -> Array:
        """A tube's mean daily rise (equations 7 and 8), from its pressure and the others' sum."""
        extra = np.interp(others / max(1, self.n_components - 1), *self.interaction[tube])
        extra = extra * self.interaction_scale * (self.n_components > 1)
        mean: Array = np.maximum(self.rate[tube] + self.rate_growth[tube] * own + extra, 0)
        return mean

    def mean_rises(self, pressures: Array) -> Array:
        """`mean_rise` of all tubes, for pressures `[n, tube]`."""
        total = pressures.sum(axis=1)
        rises = [self.mean_rise(i, own, total - own) for i, own in enumerate(pressures.T)]
        return np.column_stack(rises)

    def daily_loss(self, pressures: Array) -> Array:
        """The loss less the benefit, for pressures `[n, tube]`."""
        if self.loss is not None:
            return np.asarray(np.asarray(self.loss(pressures)) + self.offset)
        used = pressures @ (1 / np.array(self.safety_limit)) / self.n_components
        loss: Array = self.loss_scale * self.n_components * used**2 + self.offset
        return loss

    def grid_rise(self, mean: Array, spread: Any) -> tuple[Array, Array]:
        """Rises in levels, and their probabilities `[..., 6]`, for a mean and a deviation in Pa.

        Stochastic rounding preserves the mean. If its variance is too low, a symmetric random step
        adds the rest. On a coarse grid, rounding alone is noisier than the tubes.
        """
        # Unseen pressures with `rate_growth` grow exponentially, past what an integer holds.
        base, up = np.divmod(np.minimum(mean / self.grid_step, MAX_RISE), 1)
        spare = np.maximum((spread / self.grid_step) ** 2 - up * (1 - up), 0)
        reach = np.clip(np.ceil(np.sqrt(2 * spare)), 1, np.maximum(base, 1))
        side = np.minimum(spare / reach**2, 1) * (base >= 1) / 2  # pressure never falls
        jumps = [base + step * reach + high for step in (0, -1, 1) for high in (0, 1)]
        probabilities = [a * b for a in (1 - 2 * side, side, side) for b in (1 - up, up)]
        return np.stack(jumps, axis=-1).astype(np.int64), np.stack(probabilities, axis=-1)

    def model(self) -> ComponentModel:
        columns = (
            self.rate,
            self.spread,
            self.rate_growth,
            self.safety_limit,
            self.preventive_cost,
            self.corrective_cost,
            self.preventive_residual,
            self.corrective_residual,
            self.interaction,
        )
        first: dict[Any, int] = {}
        alike = [first.setdefault(row, i) for i, row in enumerate(zip(*columns, strict=True))]
        used = Sums(
            lambda i: np.arange(self.tops[i] + 1) * self.grid_step / self.safety_limit[i],
            lambda sums, _: self.loss_scale * sums[:, 0] ** 2 / self.n_components + self.offset,
            "convex",
        )
        parts = share(self._component, alike)
        loss = SharedCost(
            "loss",
            lambda x, _: self.daily_loss(x * self.grid_step),
            sums=None if self.loss else used,
        )
        if type(self).daily_loss is Tubes.daily_loss:  # the square of a sum, or else undeclared
            loss = loss.by_construction(parts)
        return ComponentModel(
            parts, setup_cost=self.setup_cost, running_cost=loss, capacity=self.capacity
        )

    def simulator(self) -> Simulator:
        return super().simulator() if self.fidelity == "exact" else _PressureSimulator(self)

    def hidden_wear_structure(self) -> CoupledDrift | None:
        """The dynamics of the hidden pressures, if any, from which bounds are computed."""
        if self.fidelity == "exact":
            return None
        return CoupledDrift(
            model=self.cached_model.expect(ComponentModel),
            grid_step=self.grid_step,
            limits=np.array(self.safety_limit),
            costs=np.array([self.preventive_cost, self.corrective_cost]),
            residuals=np.array([self.preventive_residual, self.corrective_residual]),
            mean_increment=self.mean_rise,
            growth=self.rate_growth,
            knots=[pressures for pressures, _ in self.interaction],
            deviations=self.spread,
            grid_increment=self.grid_rise if self.dynamics == "grid" else None,
            loss=self.daily_loss,
            offset=self.offset,
            loss_scale=self.loss_scale if self.loss is None else None,
            inspection_cost=self.inspection_cost,
            max_interval=self.max_wait,
            fully_observed=self._fully_observed,
        )

    def _fully_observed(self, factor: float) -> ComponentModel:
        return replace(
            self,
            safety_limit=tuple(factor * limit for limit in self.safety_limit),
            loss=lambda pressures: self.daily_loss(pressures) - self.offset,
            setup_cost=self.setup_cost + self.inspection_cost,
        ).model()

    def _component(self, tube: int) -> Component:
        levels = np.arange(self.tops[tube] + 1)
        over = levels == levels[-1]
        left = np.where(over, self.corrective_residual[tube], self.preventive_residual[tube])
        return Component(
            wear=partial(self._wear, tube),
            replacement_cost=np.where(over, self.corrective_cost[tube], self.preventive_cost[tube]),
            must_replace=True,
            replaced_to=np.minimum(np.rint(left / self.grid_step), levels - over),
            load=levels,
        )

    def _wear(self, tube: int) -> Wear:
        n_loads = self.tops.sum() - self.tops[tube] + 1
        n_levels = self.tops[tube] + 1 if self.rate_growth[tube] else 1
        require_table(6 * int(n_loads) * int(n_levels), "grid_step")
        others, own = np.indices((n_loads, n_levels)) * self.grid_step
        jumps, probabilities = self.grid_rise(self.mean_rise(tube, own, others), self.spread[tube])
        used = probabilities.any(axis=(0, 1))
        return Wear(jumps[None][..., used], probabilities[None][..., used])


class _PressureSimulator(Simulator):
    """The tubes with their true pressures hidden: continuous wear, costly inspections, or both.

    A state is each tube's pressure, then each one's last seen level, then the days since.
    """

    def __init__(self, system: Tubes) -> None:
        self.system = system
        self.n = system.n_components
        self.observed_daily = system.inspection_cost == 0
        hidden = not self.observed_daily
        self.observation_sizes = np.array([*(system.tops + 1), *[system.max_wait] * hidden])
        self.action_sizes = np.full(self.n + hidden, 2)
        self.parts = ("setup", "preventive", "corrective", "loss", *["inspection"] * hidden)
        self.counts = ("dropped",) * bool(system.capacity)
        self.limited = system.cached_model.capacity_binds

    def feasible(self, observations: Array, actions: Array) -> Array:
        """The model's rule, on the levels last seen. A request between inspections is void."""
        if not self.limited:
            return actions
        seen_today = ~observations[:, self.n :].any(axis=1)
        served = self._on_grid.feasible(observations[:, : self.n], actions[:, : self.n])
        cut = actions.copy()
        cut[seen_today, : self.n] = served[seen_today]
        return cut

    @cached_property
    def _on_grid(self) -> Simulator:
        simulator: Simulator = self.system.cached_model.simulator()
        return simulator

    def start(self, n: int) -> Array:
        return np.zeros((n, 2 * self.n + 1))

    def observe(self, state: Array) -> Array:
        return state[:, self.n : self.n + len(self.observation_sizes)].astype(np.int64)

    def restore(self, observations: Array) -> Array:
        """Pressures were those of the levels seen, and have risen at their mean rates since."""
        system, state = self.system, self.start(len(observations))
        state[:, self.n : self.n + observations.shape[1]] = observations
        pressure, days = observations[:, : self.n] * system.grid_step, state[:, -1]
        for day in range(int(days.max(initial=0))):
            pressure[days > day] += system.mean_rises(pressure[days > day])
        if system.dynamics == "grid":
            pressure = np.rint(pressure / system.grid_step) * system.grid_step
        state[:, : self.n] = pressure
        return state

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        system, n = self.system, self.n
        pressure, seen, days = state[:, :n], state[:, n:-1], state[:, -1]
        over, asked = seen == system.tops, actions
        if self.limited:
            actions = self.feasible(self.observe(state), asked)
        cleaned = over | ((actions[:, :n] > 0) & (days == 0)[:, None])
        left = np.where(over, system.corrective_residual, system.preventive_residual)
        if system.dynamics == "grid":
            left = np.minimum(np.rint(left / system.grid_step), system.tops - 1) * system.grid_step
        pressure[cleaned] = np.minimum(pressure, left)[cleaned]
        seen[cleaned] = self._levels(pressure)[cleaned]
        inspect = np.ones(len(state), bool)
        if not self.observed_daily:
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
        dropped = [(asked != actions).sum(axis=1) for _ in self.counts]
        return np.array([sum(parts), np.ones(len(state)), *parts, *dropped])

    def masks(self, observations: Array) -> Array:
        over = observations[:, : self.n] == self.system.tops
        if self.observed_daily:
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
        jumps, probabilities = self.system.grid_rise(mean, spread)
        below = probabilities.cumsum(axis=-1)[..., :-1] <= rng.random((*mean.shape, 1))
        drawn = np.take_along_axis(jumps, below.sum(axis=-1, keepdims=True), axis=-1)
        return np.asarray(drawn[..., 0] * self.system.grid_step)


CASES = [
    Case("Tubes-v0", {}, "tubes"),
    Case("Tubes-Continuous-v0", {"dynamics": "continuous"}),
    Case("Tubes-Inspected-v0", {"dynamics": "continuous", "inspection_cost": 50}),
    Case("Tubes3-v0", {"n_components": 3, "grid_step": 2}, "tubes"),
    Case("Tubes8-v0", {"n_components": 8, "grid_step": 2}, "tubes"),
]
