"""A statistical test of a system's simulator against its declared model."""

import math
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models import ComponentModel, Model, RenewalModel
from cbm_envs.parameters import check_number
from cbm_envs.simulators.base import Simulator
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.simulators.exact_step import renewal_step, step_law
from cbm_envs.system import system_of

N_COPIES = 500
Z_LIMIT = 6.0  # standard errors; low odds of a false alarm even over thousands of comparisons


def check_system(env: Any, *, steps: int = 200_000, seed: int = 0) -> None:
    """Raise an `AssertionError` if a system's simulator departs from its model.

    The simulator runs under random actions, from frequent to rare. Its costs, durations and each
    component's next level are compared with the model's expectations, overall and by action entry
    and level, and so is the covariance of neighbouring components. More `steps` find smaller
    faults. `env` is an environment or a `System`.
    """
    system = system_of(env)
    steps = check_number("steps", steps, at_least=10 * N_COPIES, whole=True)
    if system.fidelity != "exact":
        raise ValueError("this system does not claim to simulate its model exactly")
    engine, model, rng = system.engine, system.laws, np.random.default_rng(seed)
    state = engine.start(N_COPIES)
    records = []
    for _ in range(steps // N_COPIES):
        before = engine.observe(state)
        actions = random_actions(engine, before, rng)
        outcome = engine.step(state, actions, rng)
        records.append((before, actions, outcome.T, engine.observe(state)))
    before, actions, outcomes, after = (np.concatenate(x) for x in zip(*records, strict=True))
    if ((after < 0) | (after >= engine.observation_sizes)).any():
        raise AssertionError("the simulator shows an observation outside its space")
    if engine.parts and not np.allclose(outcomes[:, 2:].sum(axis=1), outcomes[:, 0]):
        raise AssertionError("the parts of the cost do not add up to the cost")

    law = step_law(model, before, actions)
    slices = {"overall": np.zeros(len(before), np.int64)}
    slices |= {f"by action entry {j}": actions[:, j].astype(int) for j in range(actions.shape[1])}
    for name, seen, expected in (
        ("cost", outcomes[:, 0], law.costs),
        ("duration", outcomes[:, 1], law.durations),
    ):
        # Relative errors keep rare, huge values from hiding the rest.
        errors = (seen - expected) / (abs(expected) + np.median(abs(expected)) + 1e-300)
        for where, groups in slices.items():
            _compare(f"the {name} {where}", errors, errors**2, groups, floor=1e-9)

    previous = None
    landed = _parts(model, before, actions, after)
    for i, (values, chances) in enumerate(law.parts):
        hits = values == landed[:, i, None]
        if not (hits * chances).any(axis=1).all():
            raise AssertionError(f"part {i} of the state made a move that the model rules out")
        centred = values - (values * chances).sum(axis=1, keepdims=True)
        errors = landed[:, i] - (values * chances).sum(axis=1)
        variance = (centred**2 * chances).sum(axis=1)
        fourth = (centred**4 * chances).sum(axis=1)
        by_level = {"by level": before[:, min(i, before.shape[1] - 1)]}
        for where, groups in (slices | by_level).items():
            what = f"part {i} of the next state {where}"
            _compare(f"the mean of {what}", errors, variance, groups)
            _compare(f"the variance of {what}", errors**2 - variance, fourth - variance**2, groups)
        if previous is not None:
            what = f"the covariance of parts {i - 1} and {i}"
            _compare(what, errors * previous[0], variance * previous[1], slices["overall"])
        previous = errors, variance


def random_actions(engine: Simulator, observations: Array, rng: np.random.Generator) -> Array:
    """Allowed actions. Bits are set rarely in the first rows and half the time in the last."""
    masks = np.split(engine.masks(observations), engine.action_sizes.cumsum()[:-1], axis=1)
    odds = np.geomspace(0.01, 1, len(observations))
    columns = []
    for mask in masks:
        waits = rng.standard_exponential(mask.shape)
        if mask.shape[1] == 2:
            waits[:, 1] /= odds
        columns.append(np.where(mask, waits, np.inf).argmin(axis=1))
    return np.column_stack(columns).astype(float)


def _parts(model: Model, before: Array, actions: Array, after: Array) -> Array:
    """The next observations in the terms of `StepLaw.parts`."""
    if isinstance(model, ComponentModel):
        return ComponentSimulator(model).restore(after)
    if isinstance(model, RenewalModel):
        rises = after - renewal_step(model, before, actions)[0]
        return np.where(abs(rises).sum(axis=1) == 1, rises.argmax(axis=1), -1)[:, None]
    return after


def _compare(what: str, errors: Array, variances: Array, groups: Array, floor: float = 0.0) -> None:
    counts = np.bincount(groups)
    totals, spreads = np.bincount(groups, errors), np.bincount(groups, variances)
    # The largest error is allowed for in full, as sums of rare events are far from normal.
    largest = np.zeros(len(counts))
    np.maximum.at(largest, groups, abs(errors))
    allowed = Z_LIMIT * np.sqrt(abs(spreads)) + 3 * largest + (floor + 1e-12) * counts
    for group in np.flatnonzero(~(abs(totals) <= allowed)):
        z = abs(totals[group]) / math.sqrt(abs(spreads[group]) + 1e-300)
        raise AssertionError(
            f"{what} (value {group}) differs from the model by {z:.3g} standard errors "
            f"over {counts[group]:,} steps"
        )
