"""Finding out whether a user's function depends on the present observation alone.

Only then may it be tabulated, or asked about many runs at once. It is asked again about the states
where it spends its time, in other batches and alone, and what it holds is watched for changes.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cbm_baselines.rates.runs import Player, Schedule, Steps, run_batch
from cbm_baselines.scoring.traces import Traces, traces_of
from cbm_baselines.solving.forms.base import Form
from cbm_baselines.solving.forms.counts import CountForm
from cbm_baselines.solving.symmetry import acts_alike, joint_states, rearrangements
from cbm_envs.interface import Array, System

ALONE = 8  # states about which any function is asked singly
LONG_CHECK = 20_000  # calls to one that changes what it holds, as a cache or a counter also does
EXHAUSTIVE_UP_TO = 2_000_000  # joint states


RANDOM = "the policy is random"
UNSTEADY = "the policy is random, has memory, or looks at a whole batch at once"


def why_impure(
    system: System,
    play: Player,
    functions: list[Any],
    before: Traces,
    pretend: Callable[[Steps], Iterator[int]],
) -> str:
    """What keeps `play` from being a function of the observation; nothing, if it is one.

    `functions` are what it calls, and `before` their traces so far. `pretend` puts the env in the
    state of each of some steps, in turn.
    """
    rng = np.random.default_rng(0)
    small = system.fidelity == "exact" and system.laws.n_states <= 4096
    schedule = Schedule(128, 8) if small else Schedule(32, 256)
    pilot = Steps(*map(np.concatenate, zip(*run_batch(system, play, schedule, rng), strict=True)))
    after = traces_of(functions)
    if after.coins != before.coins:
        return RANDOM
    changes = after.contents != before.contents

    def repeats(steps: Steps, order: Any) -> bool:
        """Batches of one step number, as a policy that is told the time needs."""
        return all(
            np.array_equal(play(steps.shown[at], int(steps.numbers[at[0]])), steps.actions[at])
            for at in order
        )

    n = len(pilot.runs)
    late = np.flatnonzero(pilot.numbers == pilot.numbers[-1])
    order = [rng.permutation(late)[: len(late) // 3], late[:3], *rng.choice(n, (ALONE, 1))]
    if changes or after.hides_state or after.is_suspect:
        by_run = np.lexsort((pilot.numbers, pilot.runs))
        order += list(np.resize(by_run, LONG_CHECK)[:, None])
    steady = repeats(pilot, order)
    if steady and after.envs:
        some = pilot.where(rng.choice(n, 12 * ALONE))
        steady = repeats(some, ([i] for i in pretend(some)))
    return "" if steady else UNSTEADY


def repeats_its_table(
    act: Callable[[Array], Array], form: Form, states: Array, posts: Array
) -> bool:
    """Whether a sample of the tabulated `states` gets the same answers in other company."""
    rng = np.random.default_rng(0)
    sample = (
        rng.permutation(len(states))[:4096]
        if len(states) < 10**5
        else rng.integers(len(states), size=4096)
    )
    shown = form.observations(states[sample])
    cuts = [cut for cut in (1, 3, 11, 75) if cut < len(shown)]
    actions = np.concatenate([act(part) for part in np.split(shown, cuts)])
    return np.array_equal(form.outcome(shown, actions)[0], posts[sample])


def keeps_its_word(
    act: Callable[[Array], Array], form: CountForm, states: Array, bare: Any
) -> bool:
    """Whether a policy that claims symmetry does the same to every order of the components.

    `bare` is the policy itself, if nothing stands between it and the levels: what it does with them
    may prove the claim. Otherwise all orders are tried if they are few enough, else every rotation.
    """

    def posts(levels: Array) -> Array:
        shown = form.simulator.observe(levels)
        return form.outcome(shown, act(shown))[0]

    parts = np.array_split(states, 1 + len(states) // 4096)
    rng, kinds = np.random.default_rng(0), list(form.model.kinds.values())
    if bare and all(acts_alike(bare, form.levels(part), kinds) for part in parts):
        return True
    known = np.full(form.n_states, -1)
    known[states] = np.concatenate([posts(form.levels(part)) for part in parts])
    orders: Iterator[Array] = joint_states(form.model)
    if form.model.n_states > EXHAUSTIVE_UP_TO:
        orders = (x for part in parts for x in rearrangements(form.levels(part), kinds, rng))
    for levels in orders:
        expected = known[form.cells(levels)]
        reached = expected >= 0
        if reached.any() and (posts(levels[reached]) != expected[reached]).any():
            return False
    return True
