"""The input of a network that all components share: the features of a local observation.

A component's *local observation* is its own entries of the observation, then the shared entries.
"""

from typing import NamedTuple, Self

import numpy as np

from cbm_envs.arrays import Array


class LocalFeatures(NamedTuple):
    """Each entry is scaled to [0, 1] and thermometer-encoded, which keeps the order of levels.

    Two more features say whether it is 0 or 1, since new and failed often stand apart. The names of
    the fields are keys in stored policies.
    """

    columns: Array  # [component, entry]: its position in the observation
    tops: Array  # [component, entry]: its highest value
    entries: Array  # [feature]: the entry that it encodes, as `clip(slope * entry - start, 0, 1)`
    slopes: Array  # [feature]
    starts: Array  # [feature]

    @classmethod
    def of(cls, columns: Array, highest: Array, most_features: int) -> Self:
        """For observations up to `highest`, with at most `most_features` to encode an entry."""
        tops = np.maximum(highest[columns], 1)
        counts = np.minimum(tops.max(axis=0), most_features)
        entries = np.repeat(np.arange(len(counts)), counts)
        starts = np.concatenate([np.arange(count, dtype=np.float32) for count in counts])
        return cls(columns, tops, entries, counts[entries].astype(np.float32), starts)

    @property
    def width(self) -> int:
        return len(self.entries) + 2 * len(self.columns.T)

    def encode(self, local: Array, components: Array | slice) -> Array:
        """`[..., feature]` for the `local` observations `[..., entry]` of these `components`."""
        scaled = (local / self.tops[components]).astype(np.float32)
        thermometer = np.clip(scaled[..., self.entries] * self.slopes - self.starts, 0, 1)
        return np.concatenate([2 * thermometer - 1, scaled == 0, scaled == 1], axis=-1)
