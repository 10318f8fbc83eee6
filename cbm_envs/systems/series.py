"""Components in series with gamma wear and hidden failures (Zhang, Zhou, Sun and Ma 2012)."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.context import Context, cost_features, log_ratio, size_features
from cbm_envs.models.components import Component, ComponentModel, SharedCost, share
from cbm_envs.models.downtime import Downtime, DowntimeTables
from cbm_envs.models.sums import Sums
from cbm_envs.models.wear import Wear, require_table
from cbm_envs.parameters import custom, is_list, optional, parameter, per_item
from cbm_envs.processes.distributions import DISTRIBUTIONS, IncrementDistribution
from cbm_envs.processes.hidden_wear import BinnedProcess, IndependentIncrements
from cbm_envs.runtime.memory import require_memory
from cbm_envs.simulators.base import Simulator
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.system import Case, System
from cbm_envs.systems import families
from cbm_envs.systems.series_file import with_model

# Limits on the parameters of wear, so that no square of a product or ratio of two overflows.
_MAGNITUDE: dict[str, Any] = {"above": 0, "at_least": 1e-50, "at_most": 1e50}


def _check_levels(name: str, value: Any, system: "Series") -> int | tuple[int, ...]:
    """The numbers of levels, as a single number if all components have the same."""
    counts = per_item(name, value, system, "n_components", at_least=3, at_most=100_000, whole=True)
    return counts[0] if len(set(counts)) == 1 else counts


def _check_process(name: str, value: Any, system: "Series") -> tuple[str, ...]:
    names = tuple(value) if is_list(value) else (value,) * system.n_components
    if len(names) != system.n_components or not all(x in list(DISTRIBUTIONS) for x in names):
        raise ValueError(
            f"{name} must be one of {list(DISTRIBUTIONS)}, or one per component, got {value!r}"
        )
    return tuple(map(str, names))


@dataclass(frozen=True, kw_only=True)
class Series(System):
    """Components in series. The system is down from the first failure until the next inspection.

    A step replaces components, lets the chosen inspection interval pass, and inspects them all.
    Wear over a time t is gamma distributed with shape `shape * t`. A failed component is replaced
    whatever its bit says. Steps differ in length (a semi-Markov decision process): train with
    `CostRateReward`.

    Observation: the level of each component. Level 0 is no wear at all, the last is failure, and
    those between are equal bins.
    Action: one replace bit per component, then `j` for an interval of `(j + 1) * interval_step`.
    Parts of the cost: `setup`, `preventive`, `corrective`, `inspection`, `downtime`.

    Args:
        n_components: 2 in the paper.
        n_levels: M. One or one per component.
        shape: a, per unit of time. One or one per component.
        scale: xi. One or one per component.
        failure_threshold: L. One or one per component.
        inspection_cost: C_i, per step.
        downtime_cost: c_d, per unit of time.
        setup_cost: C_s, once per step with any replacement.
        preventive_cost: C_p. One or one per component.
        corrective_cost: C_c. One or one per component.
        interval_step: Delta_ID, the shortest inspection interval.
        n_intervals: N_I.
        dynamics: "grid" is the model that is solved, in which wear is at the midpoint of its bin
            and downtime is charged at its expectation. "continuous" is the process itself.
        process: "gamma" as in the paper, or "inverse-gaussian" with the same mean and variance.
            One or one per component.
        model_file: A file from `cbm fit --process`, which sets `process`, `shape` and `scale`.
            `failure_threshold` is then a reading, and `n_levels`, `interval_step` and `horizon`
            have defaults that suit the mean life. One or one per component.
        capacity: The most preventive replacements in a step. By default there is no limit.
        instance: Draws unequal components and their costs, by number.
        horizon: Time per episode.

    Raises:
        ValueError: If a parameter is out of range, or `model_file` is not a fitted process.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("cbm_envs:cbm/Series-v0", n_components=3, n_levels=7)
        >>> env.observation_space.nvec.tolist(), env.action_space.nvec.tolist()
        ([7, 7, 7], [2, 2, 2, 15])
    """

    _family = families.SERIES

    n_components: int = parameter(2, at_least=1, at_most=100_000, whole=True)
    n_levels: int | tuple[int, ...] = custom(12, _check_levels)
    shape: tuple[float, ...] = parameter(1.0, **_MAGNITUDE, per="n_components")
    scale: tuple[float, ...] = parameter(1 / 3, **_MAGNITUDE, per="n_components")
    failure_threshold: tuple[float, ...] = parameter(2.0, **_MAGNITUDE, per="n_components")
    inspection_cost: float = parameter(1.0)
    downtime_cost: float = parameter(10.0)
    setup_cost: float = parameter(1.0)
    preventive_cost: tuple[float, ...] = parameter(39.0, per="n_components")
    corrective_cost: tuple[float, ...] = parameter(99.0, per="n_components")
    interval_step: float = parameter(0.2, **_MAGNITUDE)
    n_intervals: int = parameter(15, at_least=1, at_most=10_000, whole=True)
    dynamics: str = parameter("grid", choices=("grid", "continuous"))
    process: tuple[str, ...] = custom("gamma", _check_process, added=True)
    capacity: int | None = optional(at_least=1, whole=True)

    @classmethod
    def create(cls, **parameters: Any) -> Self:
        if (files := parameters.pop("model_file", None)) is not None:
            parameters = with_model(files, parameters, cls.n_components, cls.n_intervals)
        return super().create(**parameters)

    @property
    def level_counts(self) -> tuple[int, ...]:
        """Each component's number of levels."""
        given = self.n_levels
        return given if isinstance(given, tuple) else (given,) * self.n_components

    @property
    def intervals(self) -> Array:
        """The inspection intervals that can be chosen."""
        return self.interval_step * np.arange(1, self.n_intervals + 1)

    @property
    def fidelity(self) -> Literal["exact", "approximate"]:
        return "exact" if self.dynamics == "grid" else "approximate"

    def model(self) -> ComponentModel:
        processes = self._processes()
        downtime = Downtime(partial(self._downtime, processes))
        logs = Sums(downtime.terms, downtime.outer, "concave")
        # Whatever its nodes, the quadrature is a weighted sum of 1 - exp(sum of log reliabilities).
        cost = SharedCost("downtime", downtime, monotone=True, symmetric=True, sums=logs)
        parts = share(self._component, processes, self.preventive_cost, self.corrective_cost)
        return ComponentModel(
            parts,
            setup_cost=self.setup_cost,
            step_cost=self.inspection_cost,
            waits=self.intervals.tolist(),
            running_cost=cost.by_construction(parts),
            capacity=self.capacity,
        )

    def simulator(self) -> Simulator:
        return super().simulator() if self.dynamics == "grid" else _ContinuousSimulator(self)

    def context_features(self) -> Context:
        own, shared = cost_features(
            "preventive_cost",
            {"preventive_cost": self.preventive_cost, "corrective_cost": self.corrective_cost},
            {
                "setup_cost": self.setup_cost,
                "inspection_cost": self.inspection_cost,
                "downtime_cost": self.downtime_cost * self.interval_step,
            },
        )
        bursts = np.divide(self.scale, self.failure_threshold)
        wear = log_ratio(bursts * self.shape * self.interval_step, 0.1)
        own = {"wear": wear, "wear_variance": log_ratio(bursts, 0.1)} | own
        return Context.of(own, shared | size_features(self.n_components, None, self.capacity))

    def hidden_wear_structure(self) -> IndependentIncrements | None:
        """The continuous dynamics, from which bounds are computed; None on the grid."""
        model = self.cached_model.expect(ComponentModel)
        structure = IndependentIncrements(model, self._processes(), self.downtime_cost)
        return structure if self.dynamics == "continuous" else None

    def _processes(self) -> tuple[BinnedProcess, ...]:
        thresholds = np.divide(self.failure_threshold, self.scale).tolist()
        distributions = [DISTRIBUTIONS[name] for name in self.process]
        return tuple(map(BinnedProcess, distributions, self.shape, thresholds, self.level_counts))

    def _component(self, process: BinnedProcess, preventive: float, corrective: float) -> Component:
        return Component(
            wear=partial(self._wear, process),
            replacement_cost=np.append(np.full(process.n_levels - 1, preventive), corrective),
            must_replace=True,
        )

    def _wear(self, process: BinnedProcess) -> Wear:
        """The transition matrix of each interval: the paper's equation (4)."""
        require_table(self.n_intervals * process.n_levels**2, "n_levels or n_intervals")
        # The distribution function is costly, and distances repeat along the diagonals.
        half_bin = process.edges[1] / 2
        ahead = np.maximum(process.edges - process.midpoints[:, None], 0)
        halves = np.rint(ahead / half_bin).astype(np.int64)
        distances = half_bin * np.arange(halves.max() + 1)
        beyond = process.distribution.above(process.shape * self.intervals[:, None], distances)
        matrices = np.zeros((self.n_intervals, process.n_levels, process.n_levels))
        matrices[:, :-1] = np.maximum(-np.diff(beyond[:, halves], prepend=1, append=0), 0)
        matrices[:, -1, -1] = 1
        return Wear.from_matrices(matrices)

    def _downtime(self, processes: tuple[BinnedProcess, ...]) -> DowntimeTables:
        """The paper's equations (6) and (7).

        The Gauss-Legendre rule that is found here defines the grid's cost of downtime, for its
        simulator and its solver alike. No bound on the continuous process uses it.
        """
        from scipy.special import roots_legendre

        most, counts = max(self.level_counts), Counter(processes)
        previous = np.inf
        for n_nodes in 2 ** np.arange(3, 13):
            nodes, weights = roots_legendre(n_nodes)
            n_entries = (len(counts) + 1) * self.n_intervals * most * int(n_nodes)
            require_memory(32 * n_entries, "The downtime table", "Use fewer levels or intervals.")
            # The end of the interval is not a node. It serves only the check for sudden falls.
            times = self.intervals[:, None, None] * (np.append(nodes, 1) + 1) / 2
            tables, all_alike = {}, np.ones(1)
            for process, count in counts.items():
                left = process.threshold - process.midpoints[:, None]
                table = tables[process] = np.zeros((self.n_intervals, most, n_nodes + 1))
                table[:, : len(left)] = process.distribution.below(process.shape * times, left)
                # The level that holds the upper edge of each level of the finest grid.
                own_levels = np.ceil(np.arange(most) * (process.n_levels - 2) / (most - 2))
                all_alike = all_alike * table[:, own_levels.astype(np.int64)] ** count
            # The sharpest integrands: one component alone, and all equally worn.
            stack = np.array([*tables.values(), all_alike])
            integrals = stack[..., :-1] @ weights
            # Two quadratures also agree on a fall that lies wholly between the nodes of both.
            falls = -np.diff(stack, prepend=1)
            for own, n_levels in zip(falls, [*(x.n_levels for x in tables), most], strict=True):
                own[:, n_levels - 1 :] = 0  # failed from the start
            sudden = (falls > 0.5) & (np.diff(nodes, prepend=-1, append=1) / 2 > 1e-7)
            if abs(integrals - previous).max() < 1e-7 and not sudden.any():
                numbers = {process: i for i, process in enumerate(tables)}
                with np.errstate(divide="ignore"):
                    logs = np.log(np.ascontiguousarray(stack[:-1, ..., :-1]))
                kinds = np.array([numbers[process] for process in processes])
                return DowntimeTables(kinds, logs, weights / 2, self.downtime_cost * self.intervals)
            previous = integrals
        raise ValueError(
            "shape is too large for the intervals: downtime cannot be integrated, as a life is too "
            "certain or too short. Lower shape, scale or interval_step"
        )


class _ContinuousSimulator(ComponentSimulator):
    """The state is the wear in units of the failure threshold. Actions cost as in the model."""

    def __init__(self, system: Series) -> None:
        super().__init__(system.cached_model.expect(ComponentModel))
        self.system = system
        self._shape = np.array(system.shape)
        self._scale = np.divide(system.scale, system.failure_threshold)
        self._bins = np.array(system.level_counts) - 2.0
        process = np.array(system.process)
        self._components_of = {
            DISTRIBUTIONS[name]: process == name for name in dict.fromkeys(system.process)
        }

    def start(self, n: int) -> Array:
        return np.zeros((n, self.n))

    def observe(self, state: Array) -> Array:
        return np.asarray(np.minimum(np.ceil(state * self._bins), self._bins + 1), np.int64)

    def restore(self, observations: Array) -> Array:
        """The wear is the middle of its bin, as the model also assumes."""
        return np.asarray(np.maximum(observations - 0.5, 0) / (self.observation_sizes - 2))

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        decision = self.decide(self.observe(state), actions)
        outcome = decision.outcome
        interval = outcome[1]
        before = np.where(decision.levels == 0, 0, state)
        uptime = interval.copy()
        for distribution, own in self._components_of.items():
            # A gamma draw with a small shape can underflow, and level 0 means no wear at all.
            increment = distribution.draw(
                self._shape[own] * interval[:, None], self._scale[own], rng
            )
            state[:, own] = before[:, own] + np.maximum(increment, 1e-300)
            envs, components = failed = ((state > 1) & own).nonzero()
            if len(envs):
                ends = before[failed], state[failed]
                times = self._failure_times(distribution, components, ends, interval[envs], rng)
                np.minimum.at(uptime, envs, times)
        outcome[self._rows.running_cost] = self.system.downtime_cost * (interval - uptime)
        outcome[0] = outcome[2 : 2 + len(self.parts)].sum(axis=0)
        return outcome

    def _failure_times(
        self,
        distribution: IncrementDistribution,
        components: Array,
        ends: tuple[Array, Array],
        interval: Array,
        rng: np.random.Generator,
    ) -> Array:
        """When wear passed the threshold, by bisecting the bridge between an interval's `ends`."""
        (low, high), early, late = ends, np.zeros(len(interval)), interval
        shape, scale = self._shape[components], self._scale[components]
        for _ in range(20):
            first = distribution.split(shape * (late - early) / 2, (high - low) / scale, rng)
            middle, when = low + (high - low) * first, (early + late) / 2
            crossed = middle > 1
            low, early = np.where(crossed, low, middle), np.where(crossed, early, when)
            high, late = np.where(crossed, middle, high), np.where(crossed, when, late)
        return np.asarray((early + late) / 2)


def _costs(setup: int, preventive: int, corrective: int) -> dict[str, Any]:
    return {"setup_cost": setup, "preventive_cost": preventive, "corrective_cost": corrective}


CASES = [
    Case("Series-v0", {}, "series"),
    Case("Series-Setup20-v0", _costs(20, 20, 80)),
    Case("Series-Unequal-Setup20-v0", {"scale": [1 / 2, 1 / 6], **_costs(20, 30, 80)}),
    Case("Series-Unequal-Setup47-v0", {"scale": [1 / 2, 1 / 6], **_costs(47, 3, 53)}),
    *(
        Case(
            "Series-Setup30-v0" if n == 12 else f"Series-Levels{n}-v0",
            {"n_levels": n, **_costs(30, 10, 70)},
            "series-levels",
        )
        for n in (7, 12, 22, 32, 202)
    ),
    Case("Series-Continuous-v0", {"dynamics": "continuous", **_costs(30, 10, 70)}),
    *(Case(f"Series{n}-v0", {"n_components": n}, "series") for n in (3, 5, 8, 30)),
    Case("Series12-Instance0-v0", {"n_components": 12, "instance": 0}),
]
