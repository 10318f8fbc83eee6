"""The post-decision value function, as a Deep Sets network (Zaheer et al., 2017).

One encoder embeds every component. The embeddings are summed, and a small head maps the sum to a
value for each choice, such as the inspection interval. The attribute names of the layers are keys
in saved agents.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, hardswish

from cbm_agents.structured.effects import Effects

N_CURVES = 7  # Legendre polynomials: values vary smoothly with the choice, so a few span them


class ValueNetwork(nn.Module):
    """Values are in units of `Effects.unit`. The search has a compiled copy of `forward`."""

    def __init__(self, effects: Effects, width: int, head: int) -> None:
        super().__init__()
        if head % 4:
            raise ValueError(f"head must be a multiple of 4, got {head}")
        n_curves = min(N_CURVES, effects.n_choices)
        points = np.linspace(-1, 1, effects.n_choices)
        curves = np.polynomial.legendre.legvander(points, n_curves - 1) / np.arange(1, n_curves + 1)
        self.curves = torch.tensor(curves.T, dtype=torch.float32)
        self.features = torch.tensor(effects.features, dtype=torch.float32)
        self.row_kinds = torch.tensor(effects.row_kinds)
        self.new_rows = torch.tensor(np.unique(effects.new_rows))  # one per kind
        self.width, self.scale = width, len(effects.table.first) ** -0.25
        self.kinds = nn.Parameter(0.3 * torch.randn(int(effects.row_kinds.max()) + 1, width))
        self.read = nn.Linear(self.features.shape[1], width)
        self.mix = nn.Linear(width, width)
        self.write = nn.Linear(width, width + n_curves, bias=False)
        self.offset = nn.Parameter(torch.zeros(width + n_curves))
        self.hidden = nn.Linear(width, head)
        self.out = nn.Linear(head, n_curves, bias=False)

    def embeddings(self, rows: Tensor | None = None) -> Tensor:
        """`[row, entry]`. That of a new component is zero, which keeps the sum of many small."""
        kinds = self.row_kinds if rows is None else self.row_kinds[rows]
        at = torch.cat([self.new_rows, torch.arange(len(kinds)) if rows is None else rows])
        x = hardswish(self.read(self.features[at]) + embedding(self.row_kinds[at], self.kinds))
        embeddings: Tensor = self.write(x + hardswish(self.mix(x)))
        return (embeddings[len(self.new_rows) :] - embedding(kinds, embeddings)).mul(self.scale)

    def values(self, rows: Tensor) -> Tensor:
        """`[n, choice]` for rows `[n, column]`. Only the rows that occur are embedded."""
        present = torch.bincount(rows.flatten()) > 0
        embeddings = self.embeddings(present.nonzero()[:, 0])
        pooled = embedding(present.cumsum(0)[rows] - 1, embeddings).sum(dim=1)
        return self.forward(pooled + self.offset)

    def forward(self, pooled: Tensor) -> Tensor:
        """`[..., choice]`. The last entries of an embedding add to the value directly."""
        shared, direct = pooled[..., : self.width], pooled[..., self.width :]
        values: Tensor = self.out(hardswish(self.hidden(hardswish(shared)))) + direct
        return values @ self.curves if len(self.curves) > 1 else values
