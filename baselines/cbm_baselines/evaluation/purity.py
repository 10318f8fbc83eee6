"""Checks that a user's policy is stationary and Markov: a function of the current observation.

Only then may it be tabulated, or given many runs in one batch. It must change nothing that it holds
after its first call, and must repeat its answers in other batches and for single observations.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cbm_baselines.dp.operators.base import BellmanOperator
from cbm_baselines.dp.operators.counts import CountOperator
from cbm_baselines.dp.symmetry import (
    UnprovenSymmetryWarning,
    acts_alike,
    joint_states,
    rearrangements,
)
from cbm_baselines.evaluation.fingerprint import Fingerprint, fingerprint
from cbm_baselines.simulation.rollouts import RolloutPolicy, Schedule, Steps, run_batch
from cbm_envs.interface import Array, System

ALONE = 8  # states about which any function is asked singly
LONG_CHECK = 10_000  # steps of one run, for a function that may have state
EXHAUSTIVE_UP_TO = 2_000_000  # joint states


RANDOM = "the policy is random"
INCONSISTENT = "the policy is random, has memory, or looks at a whole batch at once"
STATEFUL = "the policy changes what it holds, which may be memory"


def why_not_a_function(
    system: System,
    policy: RolloutPolicy,
    functions: list[Any],
    before: Fingerprint,
    pretend: Callable[[Steps], Iterator[int]],
    horizon: int | None,
) -> str:
    """Why `policy` is no function of the current observation, or "" if it is one.

    `STATEFUL` means that it changes its state, but that no effect of that was seen: a counter that
    only counts cannot be told from a clock that has yet to strike.

    Args:
        system: The system on which it is tried.
        policy: The policy behind its wrappers, on the system's own observations.
        functions: The user's code that it calls.
        before: Their fingerprint after a first call.
        pretend: Puts the env in the state of each of some steps in turn, in case it is looked at.
        horizon: The most steps that a run may take, if there is a limit.
    """
    rng = np.random.default_rng(0)

    def record(schedule: Schedule) -> Steps:
        chunks = run_batch(system, policy, schedule, rng)
        return Steps(*map(np.concatenate, zip(*chunks, strict=True)))

    def repeats(steps: Steps, batches: Any) -> bool:
        """Each batch is asked at its first step's number, which only a timed policy is told."""
        return all(
            np.array_equal(
                policy(steps.observations[at], int(steps.numbers[at[0]])), steps.actions[at]
            )
            for at in batches
        )

    small = system.fidelity == "exact" and system.cached_model.n_states <= 4096
    pilot = record(Schedule(128, 8) if small else Schedule(32, 256))
    n = len(pilot.runs)
    late = np.flatnonzero(pilot.numbers == pilot.numbers[-1])
    batches = [rng.permutation(late)[: len(late) // 3], late[:3], *rng.choice(n, (ALONE, 1))]
    consistent = repeats(pilot, batches)
    after = fingerprint(functions)
    if after.random_state != before.random_state:
        return RANDOM
    stateful = after.contents != before.contents or after.is_partial
    if consistent and (stateful or after.names_entropy):
        # Memory may show only in use: along one run, whose steps are then asked out of order.
        length = min(horizon or LONG_CHECK, LONG_CHECK)
        run = record(Schedule(1, length))
        consistent = repeats(run, np.resize(rng.permutation(length), (LONG_CHECK, 1)))
    if consistent and after.holds_env:
        some = pilot.where(rng.choice(n, 12 * ALONE))
        consistent = repeats(some, ([i] for i in pretend(some)))
    if not consistent:
        return INCONSISTENT
    return STATEFUL if stateful else ""


def repeats_its_table(
    act: Callable[[Array], Array], operator: BellmanOperator, states: Array, post_states: Array
) -> bool:
    """Whether a sample of the tabulated `states` gets the same answers in smaller batches."""
    rng = np.random.default_rng(0)
    sample = (
        rng.permutation(len(states))[:4096]
        if len(states) < 10**5
        else rng.integers(len(states), size=4096)
    )
    shown = operator.observations(states[sample])
    cuts = [cut for cut in (1, 3, 11, 75) if cut < len(shown)]
    actions = np.concatenate([act(part) for part in np.split(shown, cuts)])
    return np.array_equal(operator.outcome(shown, actions)[0], post_states[sample])


def is_truly_symmetric(
    act: Callable[[Array], Array], operator: CountOperator, states: Array, bare: Any
) -> bool:
    """Whether a policy that claims symmetry does the same to every order of the components.

    `bare` is the policy itself, if no wrapper stands between it and the levels: how it reads them
    may prove the claim. Otherwise all orders are tried if they are few enough. Beyond that every
    rotation is, which proves nothing and so gives a warning.
    """

    def post_states(levels: Array) -> Array:
        shown = operator.simulator.observe(levels)
        return operator.outcome(shown, act(shown))[0]

    parts = np.array_split(states, 1 + len(states) // 4096)
    rng, kinds = np.random.default_rng(0), list(operator.model.kinds.values())
    if bare and all(acts_alike(bare, operator.levels(part), kinds) for part in parts):
        return True
    known = np.full(operator.n_states, -1)
    known[states] = np.concatenate([post_states(operator.levels(part)) for part in parts])
    orders: Iterator[Array] = joint_states(operator.model)
    if operator.model.n_states > EXHAUSTIVE_UP_TO:
        orders = (x for part in parts for x in rearrangements(operator.levels(part), kinds, rng))
    for levels in orders:
        expected = known[operator.cells(levels)]
        reached = expected >= 0
        if reached.any() and (post_states(levels[reached]) != expected[reached]).any():
            return False
    if operator.model.n_states > EXHAUSTIVE_UP_TO:
        warnings.warn(
            "the policy treats identical components alike in every order that was tried, but there "
            "are too many to try them all, and its score is right only if it always does",
            UnprovenSymmetryWarning,
            stacklevel=6,
        )
    return True
