"""An encoder in which a component's context, not its position, sets it apart.

The context gives each component a gain and a shift for the hidden features of its observation, as
in FiLM (Perez et al., 2018). They depend on the component's own parameters, on the mean over its
peers, and on its *rank* among them by learnt scores. The rank is measured against the number of
spares, since it may pay to leave the costliest spares failed for good.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cbm_agents.scalable.contextual.layout import MARGINS, ContextLayout, EncodedWithContext
from cbm_agents.scalable.embeddings import pool
from cbm_envs.interface import Array

N_RANKS = 2
SHARPNESS = 4.0  # of the soft comparisons that make a rank
INPUT_SCALE = 2.5  # gives features that span a decade about unit variance


class ContextEncoder(nn.Module):
    """It has the methods of `PositionEncoder`."""

    centres: Tensor
    scales: Tensor

    def __init__(self, layout: ContextLayout, settings: dict[str, Any]) -> None:
        super().__init__()
        width, n_features = settings["width"], layout.context_columns.shape[1]
        self.register_buffer("centres", torch.zeros(n_features))
        self.register_buffer("scales", torch.zeros(n_features))
        self.context, self.scores = nn.Linear(n_features, width), nn.Linear(width, N_RANKS)
        self.own = nn.Linear(width + N_RANKS * len(MARGINS), width)
        self.peers, self.modulate = nn.Linear(width, width), nn.Linear(width, 2 * width)
        self.read, self.mix = nn.Linear(layout.features.width, width), nn.Linear(width, width)
        self.margins = nn.Linear(layout.n_margin_features, width)

    def standardise(self, encoded: EncodedWithContext) -> None:
        """Centre the features. Nothing can be learnt of those that never vary, so drop them."""
        features = encoded.contexts.flatten(0, 1)
        self.centres, self.scales = features.mean(0), INPUT_SCALE * (features != features[0]).any(0)

    def forward(self, encoded: EncodedWithContext) -> Tensor:
        return self._embed(self._modulation(encoded), encoded)

    def for_rollout(self, first: EncodedWithContext) -> Callable[[Any], Tensor]:
        return partial(self._embed, self._modulation(first))

    def pooled(
        self, embeddings: Tensor, encoded: EncodedWithContext, counted: Array | None = None
    ) -> Tensor:
        """A mean over the components, which keeps its range at any size, plus the margins."""
        rows = encoded.rows
        weights = np.full(rows.shape, 2 / rows.shape[1], np.float32)
        weights = weights if counted is None else weights * counted
        margins: Tensor = self.margins(encoded.margins)
        return pool(embeddings, None, rows, weights) + margins

    def _modulation(self, encoded: EncodedWithContext) -> Tensor:
        """The gains and the shifts, `[system * n + component, 2 * width]`."""
        hidden = self.context((encoded.contexts - self.centres) * self.scales).relu()
        scores = SHARPNESS * self.scores(hidden).transpose(1, 2)  # [system, rank, component]
        n_above = (scores[..., None, :] - scores[..., None]).sigmoid().sum(3) - 0.5
        margins = (encoded.spares[:, None, None] - n_above).transpose(1, 2)[..., None]
        ranks = (margins - torch.from_numpy(MARGINS)).clamp(0, 1).flatten(2) - 0.5
        hidden = self.own(torch.cat([hidden, ranks], 2)) + self.peers(hidden.mean(1))[:, None]
        return torch.as_tensor(self.modulate(hidden.relu().flatten(0, 1)))

    def _embed(self, modulation: Tensor, encoded: EncodedWithContext) -> Tensor:
        gains, shifts = modulation.index_select(0, torch.from_numpy(encoded.owners)).chunk(2, 1)
        x = torch.addcmul(shifts, self.read(encoded.features), 1 + gains).relu_()
        embeddings: Tensor = x + self.mix(x)
        return embeddings
