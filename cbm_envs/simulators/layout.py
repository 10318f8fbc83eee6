"""Which entries of an observation and of an action belong to which component."""

from typing import Any, NamedTuple, Self

import numpy as np

from cbm_envs.arrays import Array

SHARED = -1  # the owner of an entry that belongs to no single component, or to no single site


class Entries:
    """The owner of each entry of an observation, or of an action.

    Args:
        n_components: the number of components in the system.
        component: `[entry]`, the component to which each entry belongs, or `SHARED`.
        site: the site to which each belongs, or `SHARED`. By default there is one site.
        names: the name of the feature that each shows, if it is part of the context, else "".

    Attributes:
        context: whether each shows a parameter of the system, as opposed to its state.
    """

    def __init__(self, n_components: int, component: Any, site: Any = 0, names: Any = "") -> None:
        self.n_components = int(n_components)
        self.component: Array = np.array(component, np.int64)
        self.site: Array = np.full(len(self.component), site, np.int64)
        self.names: Array = np.broadcast_to(np.array(names, str), self.component.shape)
        self.context: Array = self.names != ""

    @classmethod
    def in_blocks(cls, n_components: int, n_blocks: int, n_entries: int) -> Self:
        """`n_blocks` blocks of one entry per component, followed by shared entries."""
        own = np.tile(np.arange(n_components), n_blocks)
        return cls(n_components, np.pad(own, (0, n_entries - len(own)), constant_values=SHARED))

    @property
    def own(self) -> Array:
        """`[component, k]`: the positions of each component's entries, in order.

        Raises:
            ValueError: if components have different numbers of entries.
        """
        owned = np.flatnonzero(self.component != SHARED)
        counts = np.bincount(self.component[owned], minlength=self.n_components)
        if len(set(counts)) > 1:
            raise ValueError(f"components have different numbers of entries: {counts.tolist()}")
        order = np.argsort(self.component[owned], kind="stable")
        return owned[order].reshape(self.n_components, counts.max(initial=0))

    @property
    def shared(self) -> Array:
        """The positions of the entries that belong to no single component."""
        return np.flatnonzero(self.component == SHARED)

    @property
    def local(self) -> Array:
        """`[component, k]`: each component's own entries, followed by the shared ones."""
        return np.hstack([self.own, np.tile(self.shared, (self.n_components, 1))])


class SpaceLayout(NamedTuple):
    """How a system's observations and actions split by component. It tells nothing of the model.

    It describes them as the simulator has them, before `float_observations` and `flat_actions`.

    Attributes:
        observation: the `Entries` of an observation.
        action: the `Entries` of an action.
        crews: the most sites that are visited in a step, or None.

    Example:
        >>> import gymnasium as gym, cbm_envs
        >>> layout = gym.make("cbm/Series-v0").unwrapped.space_layout
        >>> layout.action.own.tolist(), layout.action.shared.tolist()
        ([[0], [1]], [2])
    """

    observation: Entries
    action: Entries
    crews: int | None = None

    @property
    def n_sites(self) -> int:
        """1, unless the system is a composition of sites."""
        return int(self.action.site.max()) + 1

    @property
    def n_components(self) -> int:
        """0 for a system that is not made of components, all of whose entries are shared."""
        return self.action.n_components
