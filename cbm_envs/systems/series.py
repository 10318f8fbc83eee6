"""Components in series with gamma wear and hidden failures (Zhang, Zhou, Sun and Ma 2012)."""

from collections import Counter
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.components import Component, ComponentModel, SharedCost, share
from cbm_envs.models.sums import Sums
from cbm_envs.models.wear import Wear, require_table
from cbm_envs.parameters import custom, is_list, parameter, per_item
from cbm_envs.processes.distributions import DISTRIBUTIONS, IncrementDistribution
from cbm_envs.runtime.compiler import compiled
from cbm_envs.runtime.memory import require_memory
from cbm_envs.simulators.base import Simulator
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.system import Case, System
from cbm_envs.systems import families
from cbm_envs.systems.series_file import with_model

# Of the numbers that size the wear, so that no square of a product or ratio of two overflows.
_MAGNITUDE: dict[str, Any] = {"above": 0, "at_least": 1e-50, "at_most": 1e50}


class _Grid(NamedTuple):
    """A component's process and its levels. Wear is in units of the scale."""

    law: IncrementDistribution
    shape: float
    margin: float  # the failure threshold
    n_levels: int

    @property
    def edges(self) -> Array:
        """Each working level's upper edge."""
        return np.linspace(0, self.margin, self.n_levels - 1)

    @property
    def points(self) -> Array:
        """The point from which each working level is left."""
        return np.append(0, (self.edges[1:] + self.edges[:-1]) / 2)

    def levels_of(self, n_finer: int) -> Array:
        """The level that holds the upper edge of each level of a finer grid."""
        return np.ceil(np.arange(n_finer) * (self.n_levels - 2) / (n_finer - 2)).astype(np.int64)


def _check_levels(name: str, value: Any, system: "Series") -> int | tuple[int, ...]:
    """One number where all components agree."""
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

    A step replaces components, waits for the chosen interval and inspects them all. Wear over a
    time t is gamma with shape `shape * t`. A failed component is replaced whatever its bit says.
    Steps differ in length: train with `CostRateReward`.

    Observation: the level of each component. Level 0 is no wear at all, the last is failure, and
    those between are equal bins.
    Action: one replace bit per component, then `j` to wait `(j + 1) * interval_step`.
    Parts of the cost: `setup`, `preventive`, `corrective`, `inspection`, `downtime`.

    Parameters, with the paper's symbols (* takes one number or one per component):
        n_components: 2 in the paper.
        n_levels: * M.
        shape: * a, per unit of time.
        scale: * xi.
        failure_threshold: * L.
        inspection_cost: C_i, per step.
        downtime_cost: c_d, per unit of time.
        setup_cost: C_s, once per step with any replacement.
        preventive_cost: * C_p.
        corrective_cost: * C_c.
        interval_step: Delta_ID.
        n_intervals: N_I.
        dynamics: "grid" is the model that is solved, in which each level is left from its midpoint
            and downtime is charged at its expectation. "continuous" is the process itself.
        process: * "gamma" as in the paper, or "inverse-gaussian" with the same mean and variance.
        model_file: * a file from `cbm fit --process`, which sets `process`, `shape` and `scale`.
            `failure_threshold` is then a reading, and `n_levels`, `interval_step` and `horizon`
            have defaults that suit the mean life.
        instance: draws unequal components and their costs, by number.
        horizon: time per episode.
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
        return self.interval_step * np.arange(1, self.n_intervals + 1)

    @property
    def fidelity(self) -> Literal["exact", "approximate"]:
        return "exact" if self.dynamics == "grid" else "approximate"

    def model(self) -> ComponentModel:
        # Only the threshold in units of the scale matters.
        margins = np.divide(self.failure_threshold, self.scale).tolist()
        laws = [DISTRIBUTIONS[name] for name in self.process]
        grids = list(map(_Grid, laws, self.shape, margins, self.level_counts))
        survival = cache(partial(self._survival, grids))

        def downtime(levels: Array, waits: Array) -> Array:
            share_down = _share_down(np.ascontiguousarray(levels), waits.copy(), *survival())
            return np.asarray(self.downtime_cost * self.intervals[waits] * share_down)

        def of_logs(sums: Array, waits: Array) -> Array:
            share_down = -np.expm1(sums) @ survival()[2]
            return np.asarray(self.downtime_cost * self.intervals[waits] * share_down)

        logs = Sums(lambda i: survival()[1][survival()[0][i]], of_logs, "concave")
        # Whatever its nodes, the rule is a weighted sum of 1 - exp(sum of log reliabilities).
        cost = SharedCost("downtime", downtime, monotone=True, symmetric=True, sums=logs)
        parts = share(self._component, grids, self.preventive_cost, self.corrective_cost)
        return ComponentModel(
            parts,
            setup_cost=self.setup_cost,
            step_cost=self.inspection_cost,
            waits=self.intervals.tolist(),
            running_cost=cost.by_construction(parts),
        )

    def simulator(self) -> Simulator:
        return super().simulator() if self.dynamics == "grid" else _ContinuousSimulator(self)

    def _component(self, grid: _Grid, preventive: float, corrective: float) -> Component:
        return Component(
            wear=partial(self._wear, grid),
            replacement_cost=np.append(np.full(grid.n_levels - 1, preventive), corrective),
            must_replace=True,
        )

    def _wear(self, grid: _Grid) -> Wear:
        """Equation (4)."""
        require_table(self.n_intervals * grid.n_levels**2, "n_levels or n_intervals")
        edges, points = grid.edges, grid.points
        # Distances repeat along the diagonals, and the law is the costly part.
        cell = edges[1] / 2
        halves = np.rint(np.maximum(edges - points[:, None], 0) / cell).astype(np.int64)
        distances = cell * np.arange(halves.max() + 1)
        beyond = grid.law.above(grid.shape * self.intervals[:, None], distances)
        matrices = np.zeros((self.n_intervals, grid.n_levels, grid.n_levels))
        matrices[:, :-1] = np.maximum(-np.diff(beyond[:, halves], prepend=1, append=0), 0)
        matrices[:, -1, -1] = 1
        return Wear.from_matrices(matrices)

    def _survival(self, grids: list[_Grid]) -> tuple[Array, Array, Array]:
        """Equations (6) and (7), as the last three arguments of `_share_down`.

        The Gauss-Legendre rule that is found here defines the grid's cost of downtime, for its
        simulator and its solver alike. No bound on the continuous process uses it.
        """
        from scipy.special import roots_legendre

        most, counts = max(self.level_counts), Counter(grids)
        previous = np.inf
        for n_nodes in 2 ** np.arange(3, 13):
            nodes, weights = roots_legendre(n_nodes)
            n_entries = (len(counts) + 1) * self.n_intervals * most * int(n_nodes)
            require_memory(
                32 * n_entries, "The table of downtime", "Use fewer levels or intervals."
            )
            # The end of the wait is no node, and serves only the check for sudden falls.
            times = self.intervals[:, None, None] * (np.append(nodes, 1) + 1) / 2
            tables, all_alike = {}, np.ones(1)
            for grid, count in counts.items():
                left = grid.margin - grid.points
                tables[grid] = np.zeros((self.n_intervals, most, n_nodes + 1))
                tables[grid][:, : len(left)] = grid.law.below(grid.shape * times, left[:, None])
                all_alike = all_alike * tables[grid][:, grid.levels_of(most)] ** count
            # The sharpest integrands: one component alone, and all equally worn.
            stack = np.array([*tables.values(), all_alike])
            integrals = stack[..., :-1] @ weights
            # Two rules also agree on a fall that lies wholly between the nodes of both.
            falls = -np.diff(stack, prepend=1)
            for own, n_levels in zip(falls, [*(x.n_levels for x in tables), most], strict=True):
                own[:, n_levels - 1 :] = 0  # failed from the start
            sudden = (falls > 0.5) & (np.diff(nodes, prepend=-1, append=1) / 2 > 1e-7)
            if abs(integrals - previous).max() < 1e-7 and not sudden.any():
                numbers = {grid: i for i, grid in enumerate(tables)}
                with np.errstate(divide="ignore"):
                    logs = np.log(np.ascontiguousarray(stack[:-1, ..., :-1]))
                return np.array([numbers[grid] for grid in grids]), logs, weights / 2
            previous = integrals
        raise ValueError(
            "shape is too large for the intervals: downtime cannot be integrated, as a life is too "
            "certain or too short. Lower shape, scale or interval_step"
        )


@compiled
def _share_down(levels: Array, waits: Array, kinds: Array, logs: Array, weights: Array) -> Array:
    """The expected share of each wait for which the system is down, by quadrature.

    `logs[kind, interval, level, node]` is the logarithm of a component's reliability.
    """
    shares, total = np.zeros(len(levels)), np.empty(len(weights))
    for row in range(len(levels)):
        total[:] = 0
        for i in range(len(kinds)):
            own = logs[kinds[i], waits[row], levels[row, i]]
            for node in range(len(weights)):
                total[node] += own[node]
        for node in range(len(weights)):
            shares[row] += weights[node] * (1 - np.exp(total[node]))
    return shares


class _ContinuousSimulator(ComponentSimulator):
    """The state is the wear in units of the failure threshold. Prices come from the model."""

    def __init__(self, system: Series) -> None:
        assert isinstance(system.cached_model, ComponentModel)
        super().__init__(system.cached_model)
        self.system = system
        self._shape = np.array(system.shape)
        self._scale = np.divide(system.scale, system.failure_threshold)
        self._bins = np.array(system.level_counts) - 2.0
        process = np.array(system.process)
        self._users = {
            DISTRIBUTIONS[name]: process == name for name in dict.fromkeys(system.process)
        }

    def start(self, n: int) -> Array:
        return np.zeros((n, self.n))

    def observe(self, state: Array) -> Array:
        return np.asarray(np.minimum(np.ceil(state * self._bins), self._bins + 1), np.int64)

    def restore(self, observations: Array) -> Array:
        """The wear is the middle of its bin, from which the model too leaves a level."""
        return np.asarray(np.maximum(observations - 0.5, 0) / (self.observation_sizes - 2))

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        decision = self.decide(self.observe(state), actions)
        outcome = decision.outcome
        wait = outcome[1]
        before = np.where(decision.levels == 0, 0, state)
        up = wait.copy()
        for law, own in self._users.items():
            # A gamma draw with a small shape can underflow, and level 0 means no wear at all.
            rise = law.draw(self._shape[own] * wait[:, None], self._scale[own], rng)
            state[:, own] = before[:, own] + np.maximum(rise, 1e-300)
            envs, components = failed = ((state > 1) & own).nonzero()
            if len(envs):
                ends = before[failed], state[failed]
                np.minimum.at(up, envs, self._failure(law, components, ends, wait[envs], rng))
        outcome[-1] = self.system.downtime_cost * (wait - up)
        outcome[0] = outcome[2:].sum(axis=0)
        return outcome

    def _failure(
        self,
        law: IncrementDistribution,
        components: Array,
        ends: tuple[Array, Array],
        wait: Array,
        rng: np.random.Generator,
    ) -> Array:
        """When wear passed the threshold, by bisecting its bridge between the `ends` of a wait."""
        (low, high), early, late = ends, np.zeros(len(wait)), wait
        shape, scale = self._shape[components], self._scale[components]
        for _ in range(20):
            first = law.split(shape * (late - early) / 2, (high - low) / scale, rng)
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
