"""A problem's observations and actions, and whose each entry is: all that the agent is told."""

from typing import NamedTuple, Self

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete

from cbm_agents.agent import UnsuitableError
from cbm_agents.problem import Problem
from cbm_envs.interface import SHARED, Array, Entries

# A belief is given as the square roots of its probabilities, which spread out small values. These
# are rounded to this many steps, so that a batch holds few distinct beliefs too.
BELIEF_STEPS = 24


class Spaces(NamedTuple):
    """An observation is the state, then any context, then any clock."""

    state: Entries
    highest: Array  # [entry of the state]: its highest level
    context: Entries
    action: Entries
    action_sizes: Array
    has_beliefs: bool
    has_clock: bool

    @classmethod
    def of(cls, problem: Problem) -> Self:
        system = problem.system
        simulator, (state, action, *_) = system.cached_simulator, system.space_layout
        if not system.cached_model.ordered_levels:
            raise UnsuitableError(
                "scalable is not applicable: it reads levels of wear, and the states of a table "
                "are mere labels. Use ppo"
            )
        shown = problem.layout.observation
        n, owners, names = action.n_components, shown.component, shown.names[shown.context]
        if not n:  # a single unit, whose action begins with its replacement
            n, state = 1, Entries(1, np.zeros_like(state.component))
            action = Entries.in_blocks(1, 1, len(action.component))
        sizes, space = simulator.observation_sizes, simulator.observation_space()
        beliefs = space == Box(0, 1, sizes.shape, np.float32)
        by_component = state.own.size and action.own.size
        if not (by_component and (beliefs or isinstance(space, MultiDiscrete))):
            raise UnsuitableError(
                f"scalable is not applicable: it cannot tell which entries of {space} and "
                f"{simulator.action_space()} belong to each of the {n} components"
            )
        highest = np.where(beliefs, BELIEF_STEPS, sizes - 1)
        context = Entries(n, owners[shown.context], names=names)
        has_clock = problem.horizon is not None
        return cls(state, highest, context, action, simulator.action_sizes, beliefs, has_clock)

    @property
    def n_entries(self) -> int:
        """Of an observation as the env shows it, which is without the clock."""
        return len(self.state.component) + len(self.context.component)

    def resized(self, n: int) -> Self:
        """The same with `n` components, each of which is like the first."""
        state, in_state = _resized(self.state, n)
        action, in_action = _resized(self.action, n)
        return self._replace(
            state=state,
            highest=self.highest[in_state],
            context=_resized(self.context, n)[0],
            action=action,
            action_sizes=self.action_sizes[in_action],
        )

    def as_lists(self) -> list[list[int] | list[str]]:
        owners = (x.component for x in (self.state, self.context, self.action))
        return [x.tolist() for x in (*owners, self.highest, self.context.names, self.action_sizes)]

    @property
    def is_resizable(self) -> bool:
        """Whether its components' entries are alike, and in a pattern that any number can take."""
        n = self.action.n_components
        return n > 1 and self.resized(n).as_lists() == self.as_lists()


def _resized(entries: Entries, n: int) -> tuple[Entries, Array]:
    """The entries for `n` components, and the old entry that each of them is like.

    A block is one shared entry, or the entries of all components in turn.
    """
    owners: list[int] = []
    sources: list[int] = []
    old = entries.component
    starts = np.flatnonzero((np.diff(old) < 0) | (old[:-1] == SHARED)) + 1
    for block in np.split(np.arange(len(old)), starts):
        shared, first = block[old[block] == SHARED], block[old[block] == 0]
        owners += [SHARED] * len(shared) + np.arange(n).repeat(len(first)).tolist()
        sources += shared.tolist() + first.tolist() * n
    like = np.array(sources, np.int64)
    return Entries(n, owners, names=entries.names[like]), like
