"""Observations with a context as the networks see them. Nothing here depends on a position."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cbm_agents.scalable.embeddings import distinct
from cbm_agents.scalable.layout import Encoded, Layout
from cbm_agents.scalable.spaces import Spaces
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled

# Shared features that are no input as they stand. The first is the unit of the costs, and the
# others would mean something else at another size.
WITHHELD = "cost_unit", "n_components", "spares", "spare_share"
MARGINS = np.arange(-2, 3, dtype=np.float32)  # where the steps of a margin's encoding begin


@dataclass(frozen=True)
class EncodedWithContext(Encoded):
    """Each distinct system occurs once, and each distinct observation of each of its components."""

    contexts: Tensor  # [system, component, feature]: its own features, then the shared ones
    spares: Tensor  # [system]
    owners: Array  # [row]: `system * n + component`
    margins: Tensor  # [sample, feature]

    def take(self, samples: Array) -> Self:
        """These samples, with only the rows and systems that they need."""
        n, rows = self.rows.shape[1], self.rows[samples].ravel().astype(np.int64)
        firsts, new_rows = distinct(rows)
        systems, components = np.divmod(self.owners[rows[firsts]], n)
        first_rows, new_systems = distinct(systems)
        kept = torch.from_numpy(systems[first_rows])
        return type(self)(
            features=self.features.index_select(0, torch.from_numpy(rows[firsts])),
            rows=new_rows.reshape(-1, n),
            contexts=self.contexts.index_select(0, kept),
            spares=self.spares.index_select(0, kept),
            owners=new_systems.astype(np.int64) * n + components,
            margins=self.margins.index_select(0, torch.from_numpy(samples)),
        )


class ContextLayout(Layout):
    """With redundancy, what matters at any size is how many more components may fail.

    So for each level, the *margin* is the number of spares, less the components that have reached
    that level.

    Attributes:
        context_columns: `[component, feature]`, positions in an observation.
        n_margin_features: The length of the margins' encoding.
    """

    def __init__(self, spaces: Spaces, most_features: int) -> None:
        super().__init__(spaces, most_features)
        context, first = spaces.context, len(spaces.highest)
        self._columns = {str(context.names[at]): first + int(at) for at in context.shared}
        is_input = ~np.isin(context.names[context.local[0]], WITHHELD)
        self.context_columns = first + context.local[:, is_input]
        self.n_margin_features = len(self.features.entries) * len(MARGINS)

    def cost_units(self, observations: Array) -> Array:
        return np.asarray(10 ** self._feature(observations, "cost_unit"))

    def encode(self, observations: Array) -> EncodedWithContext:
        span = len(self.spaces.highest), self.spaces.n_entries
        firsts, systems = distinct(_hashes(observations.view(np.int32), *span))
        of_systems = observations[firsts]
        spares = np.rint(10 ** self._feature(of_systems, "spares") - 1)
        owners = systems[:, None].astype(np.int64) * self.n + np.arange(self.n)
        features, rows, first_cells = self._encode(observations, owners)
        margins = _margins(features, rows, spares[systems], len(self.features.entries))
        return EncodedWithContext(
            features=torch.from_numpy(features),
            rows=rows,
            contexts=torch.from_numpy(of_systems.take(self.context_columns, axis=1)),
            spares=torch.from_numpy(spares),
            owners=owners.ravel()[first_cells],
            margins=torch.from_numpy(margins),
        )

    def _feature(self, observations: Array, name: str) -> Array:
        """A shared feature of each sample, or 0 if the system has none of that name."""
        if name not in self._columns:
            return np.zeros(len(observations), np.float32)
        return observations[:, self._columns[name]]


@compiled
def _hashes(rows: Array, start: int, stop: int) -> Array:
    """A 64-bit hash of each row's entries from `start` to `stop`."""
    keys = np.zeros(len(rows), np.int64)
    for sample in range(len(rows)):
        for j in range(start, stop):
            keys[sample] = keys[sample] * 0x1E3779B97F4A7C15 + rows[sample, j]
    return keys


@compiled
def _margins(features: Array, rows: Array, spares: Array, n_levels: int) -> Array:
    """The margin of each level, thermometer-encoded. A level's feature is 1 once it is reached."""
    margins = np.empty((len(rows), n_levels, len(MARGINS)), np.float32)
    for sample in range(len(rows)):
        for level in range(n_levels):
            margin = spares[sample]
            for i in range(rows.shape[1]):
                margin -= (features[rows[sample, i], level] + 1) / 2
            for k in range(len(MARGINS)):
                margins[sample, level, k] = min(max(margin - MARGINS[k], 0), 1) - 0.5
    return margins.reshape(len(rows), -1)
