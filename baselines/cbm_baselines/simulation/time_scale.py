"""A system's slowest time scale, which says how long a run must be to forget its start.

It is the mean time to failure without maintenance: of the longest-lived component, from the level
and under the load and the inspection interval at which that is longest. No policy has a longer
renewal cycle. Runs that start new and last L such lives, averaged over staggered windows, are off
by at most about 1 / L**2 of what a cycle costs, even if wear is deterministic.
"""

import math
from typing import Any

import numpy as np

from cbm_envs.interface import (
    NOTHING,
    Array,
    Component,
    ComponentModel,
    Model,
    NoisyModel,
    RenewalModel,
    System,
    TableModel,
    per_system,
)

LIVES_WANTED, LIVES_NEEDED = 20, 5  # in a run: what is aimed at; the least for an interval


class DriftWarning(RuntimeWarning):
    """A simulation was too short to forget its start."""


def steps_per_life(system: System, step_duration: float | None = None) -> float:
    """The time scale in steps of this mean duration, by default the longest that there is."""
    model = system.cached_model
    if isinstance(model, ComponentModel):
        return _life(system) / (step_duration or float(model.durations.max()))
    return _life(system)


@per_system
def _life(system: System) -> float:
    return longest_life(system.cached_model)


def longest_life(model: Model) -> float:
    """In units of time for components, and in steps for the rest."""
    if isinstance(model, RenewalModel):
        return float(sum(cap for _, cap in model.caps))
    if isinstance(model, TableModel):
        return _steps_to_renewal(model)
    if isinstance(model, NoisyModel):
        laws = (model.parts[positions[0]] for positions in model.kinds.values())
        return max(_steps_to_failure(x.moves[NOTHING], x.failed > 0, x.start > 0) for x in laws)
    return max(_time_to_failure(model, component) for component in model.kinds)


def _time_to_failure(model: ComponentModel, component: Component) -> float:
    from scipy.sparse import coo_array

    wear, levels = model.wear_of(component), np.arange(component.n_levels)
    starts = np.isin(levels, [0, *component.replaced_to])
    if model.inspected:  # unless it is inspected, a component's observed level need not move
        choices = {1: 1.0}
    else:
        extremes = int(model.durations.argmin()), int(model.durations.argmax())
        choices = {choice: float(model.durations[choice]) for choice in extremes}
    lives = []
    for choice, duration in choices.items():
        own = min(choice, len(wear.jumps) - 1), slice(model.total_load + 1)
        slowest = int((abs(wear.jumps[own]) * wear.probabilities[own]).sum(axis=(1, 2)).argmin())
        targets, probabilities = wear.rows(choice, slowest, levels, levels[-1])
        entries = probabilities.ravel(), (levels.repeat(targets.shape[1]), targets.ravel())
        matrix = coo_array(entries, (len(levels), len(levels)))
        lives.append(duration * _steps_to_failure(matrix, component.failed, starts))
    return max(lives)


def _steps_to_renewal(model: TableModel) -> float:
    """A table does not say what is wear, so a life lasts until the state's number first falls."""
    from scipy.sparse import tril, triu

    states, lives = np.arange(model.n_states), []
    for action in range(model.costs.shape[1]):
        taken = np.where(
            np.isfinite(model.costs[:, action]), action, np.isfinite(model.costs).argmax(axis=1)
        )
        matrix = model.transitions[states * model.costs.shape[1] + taken]
        falling = np.ravel(tril(matrix, -1).sum(axis=1))
        lives.append(_mean_steps(triu(matrix, 1, "csr"), falling).max())
    return float(max(lives))


def _steps_to_failure(matrix: Any, failed: Array, starts: Array) -> float:
    """The longest mean time to a failed level or a closed class, from where `starts` can lead."""
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.csgraph import connected_components, dijkstra

    moves = csr_array(diags_array(1.0 - failed) @ csr_array(matrix))
    moves -= diags_array(moves.diagonal())
    moves.eliminate_zeros()
    _, classes = connected_components(moves, connection="strong")
    sources, targets = moves.nonzero()
    transient = np.isin(classes, classes[sources[classes[sources] != classes[targets]]])
    reached = np.isfinite(dijkstra(moves, indices=starts.nonzero()[0], min_only=True))
    # In a closed class that never fails, the time scale is at least the longest stay at a level.
    leaving = moves.sum(axis=1)
    stays = 1 / leaving[reached & (leaving > 0)]
    inside = moves[transient][:, transient]
    steps = _mean_steps(inside, moves[transient][:, ~transient].sum(axis=1))
    return float(max(steps[reached[transient]].max(initial=1), stays.max(initial=1)))


def _mean_steps(moves: Any, ending: Array) -> Array:
    """Mean steps until the end, given the probabilities of `moves` to other states and of `ending`.

    The probability of staying is never formed: it can round to 1.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    leaving = np.ravel(moves.sum(axis=1)) + ending
    if not len(leaving):
        return leaving
    system = (diags_array(np.where(leaving > 0, leaving, 1)) - moves).tocsc()
    try:
        return np.asarray(abs(splu(system, "NATURAL").solve(1.0 * (leaving > 0))))
    except RuntimeError:  # singular: the end is too unlikely for double precision
        return np.full(len(leaving), math.inf)
