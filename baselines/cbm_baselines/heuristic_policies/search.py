"""The search for the best rule with limits of each component's own."""

from collections.abc import Iterator
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np

from cbm_baselines.dp.policy_evaluation import NotTabulable, exact_rate
from cbm_baselines.heuristic_policies.control_limits import Limits
from cbm_baselines.heuristic_policies.trials import LENGTH, Trials
from cbm_baselines.heuristic_policies.views import BeliefView, ComponentRule, view_of
from cbm_baselines.simulation.policies import as_rows
from cbm_envs.interface import Array, Component, ComponentModel, Policy, System, problem_of
from cbm_envs.parameters import check_number

N_FIELDS = len(Limits._fields)
# One of the starts, as shares of each limit's range.
USUAL = Limits(0.7, 0.5, 0.5, 0.5, 0.35, 0.05, 0.3, 0.4, 1)
POPULATION, ELITE = 128, 20
EXACT_UP_TO = 10_000  # states; up to here the finalists of a race are compared exactly
MOST_COMPONENTS = 100  # of a system whose heuristics include this search
HEAT = 250_000  # steps of one heat of a race


def best_component_rule(env: Any, *, effort: float = 1.0) -> ComponentRule:
    """Tune thresholds per kind of component, the quorum, and any waits or inspections.

    The cross-entropy method runs from several starts, and descent through neighbouring rules
    finishes the best results. The search is local, and the same each time. Its time grows with
    `effort`.
    """
    search = _Search(
        problem_of(env, "best_component_rule"),
        check_number("effort", effort, at_least=0.1, at_most=1000),
    )
    span = search.high - search.low
    middle = search.low + span / 2
    usual = search.low + span * np.append(np.tile(USUAL, len(span) // N_FIELDS), 0)
    common = search.evolve(middle, span / 3, together=1.0)
    starts = [(common, span / 6), (middle, span / 3), (usual, span / 6)]
    if search.low[N_FIELDS - 1 :: N_FIELDS].min() == 0 and len(span) > 1 + N_FIELDS:
        # Components may be given up, and each choice of those to keep is a valley of its own.
        some = np.where(span == 1, 0.5, usual)
        starts += [(some, np.where(span == 1, 0.4, span / 6))] * 2
    found = np.array([common, *(search.evolve(*start, together=0.4) for start in starts)])
    promising = search.trials.race(_distinct(found), search.heat, 3)
    finished = [search.descend(rule) for rule in promising]
    return search.rule(search.best_of(_distinct(np.array(finished))))


def tuned_control_limits(system: System) -> dict[str, Policy]:
    """The rule as a heuristic, where it adds to common thresholds and is quick to tune."""
    view = view_of(system)
    # Beliefs forget their start in tens of steps. Their `settling_steps` serve far finer scores.
    if view is None or (system.settling_steps > LENGTH and not isinstance(view, BeliefView)):
        return {}
    n = len(view.model.components)
    if not 1 < n <= MOST_COMPONENTS or (len(view.model.kinds) == 1 and not view.model.inspected):
        return {}
    # A belief's step is slower, and its cost is an expectation, so that fewer steps tell as much.
    effort = max(0.1, 1.2 / n) if isinstance(view, BeliefView) else min(n / 5, 1, 15 / n)
    return {"per component": best_component_rule(system, effort=effort)}


def _distinct(rules: Array) -> Array:
    """In their order, without repeats. The limits of a kind that is given up do not count."""
    limits = rules[:, :-1].reshape(len(rules), -1, N_FIELDS)
    telling = np.column_stack([(limits * limits[..., -1:]).reshape(len(rules), -1), rules[:, -1]])
    return np.asarray(rules[np.sort(np.unique(telling, axis=0, return_index=True)[1])])


def _ranges(model: ComponentModel, kind: Component) -> Limits:
    """The lowest and highest value of each limit. One that has no bearing has a single value."""
    never, company = kind.shape[0], len(model.components) > 1
    top = never - bool(kind.forced[-1])
    mates = sum(other.group == kind.group for other in model.components) - 1
    grouped = 0 < mates < len(model.components) - 1 and model.group_setup_cost[kind.group] > 0
    aged = len(kind.shape) > 1
    waits = 0, (kind.shape[1] if aged else len(model.durations)) - 1
    return Limits(
        preventive=(1, top),
        opportunistic=(1, top) if company else (never, never),
        with_group=(1, top) if grouped else (never, never),
        first_wait=waits,
        middle_wait=waits,
        last_wait=waits,
        early=(0, 9) if aged and company else (0, 0),
        watch=(0, never) if model.inspected and not aged else (0, 0),
        kept=(1, 1) if kind.forced.any() or waits[1] else (0, 1),
    )


class _Search:
    """Rules are rows of whole numbers, as `Trials` takes them."""

    def __init__(self, system: System, effort: float) -> None:
        if (view := view_of(system)) is None:
            raise ValueError(
                "these rules need components that each show a level, a belief, or the level last "
                "seen and the steps since"
            )
        self.system, self.trials, self.effort, model = system, Trials(view), effort, view.model
        self.heat = HEAT * effort
        ranges = [pair for kind in model.kinds for pair in _ranges(model, kind)]
        self.low, self.high = np.array([*ranges, (1, len(model.components))]).T
        self._exact = cache(self._exact_rate)

    def rule(self, row: Any) -> ComponentRule:
        limits = np.reshape(row[:-1], (-1, N_FIELDS)).tolist()
        return ComponentRule(self.system, tuple(Limits(*own) for own in limits), int(row[-1]))

    def tidy(self, rules: Array) -> Array:
        """Rounded into range, and with one spelling for thresholds that act alike."""
        tidy = np.clip(np.rint(rules), self.low, self.high).astype(np.int64)
        for field in (1, 2):
            tidy[:, field:-1:N_FIELDS] = np.minimum(
                tidy[:, field:-1:N_FIELDS], tidy[:, field - 1 : -1 : N_FIELDS]
            )
        return np.asarray(np.where(self.low == self.high, self.low, tidy))

    def evolve(self, mean: Array, width: Array, together: float) -> Array:
        """The cross-entropy method. `together` is the share of variance that all kinds share."""
        rng, n_kinds = self.trials.rng, len(mean) // N_FIELDS
        generations = 8 if together == 1 else round(6 + 3 * n_kinds**0.5)
        for _ in range(generations):
            noise = rng.standard_normal((POPULATION, len(mean)))
            shared = np.tile(rng.standard_normal((POPULATION, N_FIELDS)), n_kinds)
            noise[:, :-1] = together**0.5 * shared + (1 - together) ** 0.5 * noise[:, :-1]
            drawn = np.clip(mean + width * noise, self.low - 0.5, self.high + 0.5)
            rates = self.trials.rates(self.tidy(drawn), 1000 * self.effort)
            elite = drawn[np.argsort(rates, kind="stable")[:ELITE]]
            mean = 0.2 * mean + 0.8 * elite.mean(axis=0)
            width = 0.4 * width + 0.6 * elite.std(axis=0)
        finalists = _distinct(self.tidy(np.vstack([mean, elite[:8]])))
        return np.asarray(self.trials.race(finalists, self.heat, 1)[0])

    def descend(self, rule: Array) -> Array:
        """Move to the best neighbour until none is better, or the steps allowed are spent."""
        end = self.trials.steps + 24 * self.heat
        while self.trials.steps < end:
            near = _distinct(self.tidy(np.array([rule, *self._neighbours(rule)])))[1:]
            if not len(near):
                break
            best = self.trials.race(near, self.heat, 4)
            # Moves that help alone often help together.
            joint = self.tidy(rule + (best - rule).cumsum(axis=0))
            moved = self.best_of(_distinct(np.vstack([rule, best, joint])))
            if (moved == rule).all():
                break
            rule = moved
        return rule

    def best_of(self, rules: Array) -> Array:
        try:
            return np.asarray(min(rules, key=lambda row: self._exact(tuple(row))))
        except NotTabulable:
            return np.asarray(self.trials.race(rules, 2 * self.heat, 1)[0])

    def _exact_rate(self, row: tuple[int, ...]) -> float:
        return exact_rate(self.system, as_rows(self.system, self.rule(row)), True, EXACT_UP_TO)[1]

    def _neighbours(self, rule: Array) -> Iterator[Array]:
        steps = np.diag(1 + (self.high - self.low) // 40)
        by_kind, quorum = steps[:-1].reshape(-1, N_FIELDS, len(rule)), steps[-1]
        # Each of these holds, for every limit, the move that raises it by a step.
        all_kinds = Limits(*by_kind.sum(axis=0))
        for own in (*(Limits(*moves) for moves in by_kind), all_kinds):
            due = own.preventive
            thresholds = due + own.opportunistic + own.with_group
            waits = own.first_wait + own.middle_wait + own.last_wait
            for move in (*own, thresholds, waits, due + quorum, 2 * due, 2 * own.opportunistic):
                yield from (rule + move, rule - move)
            yield from (rule + due - quorum, rule - due + quorum)
            # With one spare fewer, the rest must be replaced sooner.
            for sooner in (quorum, all_kinds.preventive, quorum + all_kinds.preventive):
                yield from (rule + own.kept + sooner, rule - own.kept - sooner)
        if len(by_kind) <= 8:  # keep one in the place of another
            yield from (rule + a - b for a, b in permutations(by_kind[:, -1], 2))
        yield from (rule + quorum, rule - quorum)
