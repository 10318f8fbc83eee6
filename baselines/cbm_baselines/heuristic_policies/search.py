"""Tuning a control-limit policy, by the cross-entropy method and then a local search.

Source of the cross-entropy method: de Boer, Kroese, Mannor and Rubinstein (2005).
"""

from collections.abc import Iterator
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np

from cbm_baselines.dp.policy_evaluation import NotTabulable, exact_rate
from cbm_baselines.heuristic_policies.control_limits import WORN_OUT, Limits, n_limits
from cbm_baselines.heuristic_policies.trials import LENGTH, Trials
from cbm_baselines.heuristic_policies.views import ComponentRule, view_of
from cbm_baselines.simulation.policies import as_rows
from cbm_envs.interface import (
    FIRST_REPAIR,
    Array,
    Component,
    ComponentModel,
    Policy,
    System,
    problem_of,
)
from cbm_envs.parameters import check_number

OPPORTUNISTIC, WITH_GROUP, KEPT = map(Limits._fields.index, ("opportunistic", "with_group", "kept"))
# One of the starting points, as fractions of each limit's range.
USUAL = Limits(0.7, 0.5, 0.5, 0.5, 0.35, 0.05, 0.3, 0.4, 1, 0, 0.7, 0, 0.5, 0.5)
POPULATION, ELITE = 128, 20
EXACT_UP_TO = 10_000  # states; up to here the finalists of a race are compared exactly
MOST_COMPONENTS = 100  # of a system whose heuristics include this search
ROUND_STEPS = 250_000  # steps of one round of a race


def best_component_rule(env: Any, *, effort: float = 1.0) -> ComponentRule:
    """Tune a control-limit policy with its own limits for each kind of component.

    The replacement limits, the quorum, and any inspection intervals, repair bands and priorities
    for a capacity are tuned together. The cross-entropy method runs from several starting points,
    and a local search improves its best results. The result is a local optimum, and is the same
    each time.

    Args:
        env: An environment or a system.
        effort: A factor, from 0.1 to 1000, on the number of simulated steps.

    Returns:
        The policy. Its `limits` and `quorum` are the tuned parameters.

    Raises:
        ValueError: If `effort` is out of range, or the components do not each show a level, a
            belief, or the level last seen and the steps since.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import best_component_rule
        >>> env = gym.make("cbm/LoadSharing-v0", n_components=1)
        >>> best_component_rule(env, effort=0.1).limits[0].preventive
        2
    """
    system = problem_of(env, "best_component_rule")
    system.cached_model.require("best_component_rule")
    search = _Search(system, check_number("effort", effort, at_least=0.1, at_most=1000))
    span = search.high - search.low
    middle = search.low + span / 2
    usual = search.low + span * np.append(np.tile(USUAL[: search.n_fields], search.n_kinds), 0)
    common = search.cross_entropy(middle, span / 3, correlation=1.0)
    starts = [(common, span / 6), (middle, span / 3), (usual, span / 6)]
    if search.by_kind(search.low)[:, KEPT].min() == 0 and search.n_kinds > 1:
        # Components may be abandoned, and each choice of which ones has its own local optimum.
        undecided = np.where(span == 1, 0.5, usual)
        starts += [(undecided, np.where(span == 1, 0.4, span / 6))] * 2
    found = np.array([common, *(search.cross_entropy(*start, correlation=0.4) for start in starts)])
    promising = search.trials.race(search.distinct(found), search.round_steps, 3)
    finished = [search.descend(rule) for rule in promising]
    return search.rule(search.best_of(search.distinct(np.array(finished))))


def tuned_control_limits(system: System) -> dict[str, Policy]:
    """The policy as a named heuristic, where it adds to common thresholds and is quick to tune."""
    view = view_of(system)
    # Beliefs forget their start in tens of steps. Their `settling_steps` serve far finer scores.
    if view is None or (system.settling_steps > LENGTH and not view.on_beliefs):
        return {}
    model, n = view.model, len(view.model.components)
    adds = n > 1 and (len(model.kinds) > 1 or model.inspected or model.capacity_binds)
    if n > MOST_COMPONENTS or not (adds or model.has_repairs):
        return {}
    # A belief's step is slower, and its cost is an expectation, so fewer steps are as precise.
    effort = max(0.1, 1.2 / n) if view.on_beliefs else min(n / 5, 1, 15 / n)
    return {"per component": best_component_rule(system, effort=effort)}


def _ranges(model: ComponentModel, kind: Component) -> Limits:
    """The lowest and highest value of each limit. One that has no effect has a single value."""
    never, several = kind.shape[0], len(model.components) > 1
    top = never - bool(kind.forced[-1])
    n_in_group = sum(other.group == kind.group for other in model.components) - 1
    grouped = 0 < n_in_group < len(model.components) - 1 and model.group_setup_cost[kind.group] > 0
    aged = len(kind.shape) > 1
    waits = 0, (kind.shape[1] if aged else len(model.durations)) - 1
    working = never - bool(kind.failed[-1]) if kind.repairs else 0
    ranked = model.capacity_binds
    return Limits(
        preventive=(1, top),
        opportunistic=(1, top) if several else (never, never),
        with_group=(1, top) if grouped else (never, never),
        first_wait=waits,
        middle_wait=waits,
        last_wait=waits,
        early=(0, 9) if aged and several else (0, 0),
        watch=(0, never) if model.inspected and not aged else (0, 0),
        kept=(1, 1) if kind.forced.any() or waits[1] else (0, 1),
        repair_from=(0, max(0, working - 1)),
        repair_below=(0, working),
        repair=(FIRST_REPAIR, FIRST_REPAIR + max(0, len(kind.repairs) - 1)),
        priority=(0, WORN_OUT * (ranked and len(model.kinds) > 1)),
        failed_priority=(0, 2 * WORN_OUT) if ranked and top == never else (WORN_OUT, WORN_OUT),
    )


class _Search:
    """Policies are rows of integers, as `Trials` takes them."""

    def __init__(self, system: System, effort: float) -> None:
        if (view := view_of(system)) is None:
            raise ValueError(
                "these rules need components that each show a level, a belief, or the level last "
                "seen and the steps since"
            )
        self.system, self.trials, self.effort, model = system, Trials(view), effort, view.model
        self.round_steps = ROUND_STEPS * effort
        self.n_kinds, self.n_fields = len(model.kinds), n_limits(model)
        ranges = [pair for kind in model.kinds for pair in _ranges(model, kind)[: self.n_fields]]
        self.low, self.high = np.array([*ranges, (1, len(model.components))]).T
        self._exact = cache(self._exact_rate)

    def rule(self, row: Any) -> ComponentRule:
        limits = self.by_kind(np.array(row)).tolist()
        return ComponentRule(self.system, tuple(Limits(*own) for own in limits), int(row[-1]))

    def by_kind(self, rules: Array) -> Array:
        """The limits `[..., kind, field]` of rows, without their quorum."""
        return rules[..., :-1].reshape(*rules.shape[:-1], self.n_kinds, self.n_fields)

    def distinct(self, rules: Array) -> Array:
        """The policies in order, without repeats. The limits of an abandoned kind are ignored."""
        limits = self.by_kind(rules)
        relevant = np.column_stack(
            [(limits * limits[..., [KEPT]]).reshape(len(rules), -1), rules[:, -1]]
        )
        return np.asarray(rules[np.sort(np.unique(relevant, axis=0, return_index=True)[1])])

    def canonical(self, rules: Array) -> Array:
        """Round into range, and give equivalent thresholds the same numbers."""
        rounded = np.clip(np.rint(rules), self.low, self.high).astype(np.int64)
        for field in (OPPORTUNISTIC, WITH_GROUP):  # neither exceeds the limit before it
            at = field + self.n_fields * np.arange(self.n_kinds)
            rounded[:, at] = np.minimum(rounded[:, at], rounded[:, at - 1])
        return np.asarray(np.where(self.low == self.high, self.low, rounded))

    def cross_entropy(self, mean: Array, deviation: Array, correlation: float) -> Array:
        """The cross-entropy method, with this `correlation` between the kinds' sampled limits."""
        rng, n_kinds = self.trials.rng, self.n_kinds
        generations = 8 if correlation == 1 else round(6 + 3 * n_kinds**0.5)
        for _ in range(generations):
            noise = rng.standard_normal((POPULATION, len(mean)))
            shared = np.tile(rng.standard_normal((POPULATION, self.n_fields)), n_kinds)
            noise[:, :-1] = correlation**0.5 * shared + (1 - correlation) ** 0.5 * noise[:, :-1]
            drawn = np.clip(mean + deviation * noise, self.low - 0.5, self.high + 0.5)
            rates = self.trials.rates(self.canonical(drawn), 1000 * self.effort)
            elite = drawn[np.argsort(rates, kind="stable")[:ELITE]]
            mean = 0.2 * mean + 0.8 * elite.mean(axis=0)
            deviation = 0.4 * deviation + 0.6 * elite.std(axis=0)
        finalists = self.distinct(self.canonical(np.vstack([mean, elite[:8]])))
        return np.asarray(self.trials.race(finalists, self.round_steps, 1)[0])

    def descend(self, rule: Array) -> Array:
        """Move to the best neighbour until none is better, or the steps allowed are spent."""
        end = self.trials.steps + 24 * self.round_steps
        while self.trials.steps < end:
            near = self.distinct(self.canonical(np.array([rule, *self._neighbours(rule)])))[1:]
            if not len(near):
                break
            best = self.trials.race(near, self.round_steps, 4)
            # Moves that help alone often help together.
            joint = self.canonical(rule + (best - rule).cumsum(axis=0))
            moved = self.best_of(self.distinct(np.vstack([rule, best, joint])))
            if (moved == rule).all():
                break
            rule = moved
        return rule

    def best_of(self, rules: Array) -> Array:
        """Compare exactly if the system is small enough, and else by simulation."""
        try:
            return np.asarray(min(rules, key=lambda row: self._exact(tuple(row))))
        except NotTabulable:
            return np.asarray(self.trials.race(rules, 2 * self.round_steps, 1)[0])

    def _exact_rate(self, row: tuple[int, ...]) -> float:
        return exact_rate(self.system, as_rows(self.system, self.rule(row)), True, EXACT_UP_TO)[1]

    def _neighbours(self, rule: Array) -> Iterator[Array]:
        steps = np.diag(1 + (self.high - self.low) // 40)
        by_kind, quorum = steps[:-1].reshape(self.n_kinds, self.n_fields, -1), steps[-1]
        # Each of these holds, for every limit, the move that raises it by a step.
        all_kinds = Limits(*by_kind.sum(axis=0))
        for own in (*(Limits(*moves) for moves in by_kind), all_kinds):
            due = own.preventive
            thresholds = due + own.opportunistic + own.with_group
            waits = own.first_wait + own.middle_wait + own.last_wait
            together = thresholds, waits, due + quorum, 2 * due, 2 * own.opportunistic
            for move in (*own[: self.n_fields], *together):
                yield from (rule + move, rule - move)
            if self.n_fields == len(own):
                # A step in priority seldom changes the order, and repairs go with earlier limits.
                ranks = own.priority, own.failed_priority, own.priority + own.failed_priority
                band = own.repair_below, own.repair_below - thresholds
                for move in (size * x for x in (*ranks, *band) for size in (1, 2, 5)):
                    yield from (rule + move, rule - move)
            yield from (rule + due - quorum, rule - due + quorum)
            # With one spare fewer, the rest must be replaced sooner.
            for sooner in (quorum, all_kinds.preventive, quorum + all_kinds.preventive):
                yield from (rule + own.kept + sooner, rule - own.kept - sooner)
        if len(by_kind) <= 8:  # abandon one kind in place of another
            yield from (rule + a - b for a, b in permutations(by_kind[:, KEPT], 2))
        yield from (rule + quorum, rule - quorum)
