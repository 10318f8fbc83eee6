"""The value of a state after the action: a shared code per component, summed, then a small head."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, hardswish

from cbm_agents.structured.effects import Effects

N_CURVES = 7  # values vary smoothly with the wait or setting, so a few polynomials span them


class ValueNetwork(nn.Module):
    """Values are in units of `Effects.unit`. The search has a compiled copy of `forward`."""

    def __init__(self, effects: Effects, width: int, head: int) -> None:
        super().__init__()
        if head % 4:
            raise ValueError(f"head must be a multiple of 4, got {head}")
        n_curves = min(N_CURVES, effects.n_settings)
        points = np.linspace(-1, 1, effects.n_settings)
        curves = np.polynomial.legendre.legvander(points, n_curves - 1) / np.arange(1, n_curves + 1)
        self.curves = torch.tensor(curves.T, dtype=torch.float32)
        self.features = torch.tensor(effects.features, dtype=torch.float32)
        self.row_kinds, self.new_rows = map(torch.tensor, (effects.row_kinds, effects.new_rows))
        self.width, self.shrink = width, len(effects.first) ** -0.25
        self.kinds = nn.Parameter(0.3 * torch.randn(int(effects.row_kinds.max()) + 1, width))
        self.read = nn.Linear(self.features.shape[1], width)
        self.mix = nn.Linear(width, width)
        self.write = nn.Linear(width, width + n_curves, bias=False)
        self.offset = nn.Parameter(torch.zeros(width + n_curves))
        self.hidden = nn.Linear(width, head)
        self.out = nn.Linear(head, n_curves, bias=False)

    def codes(self) -> Tensor:
        """`[row, code]`, zero for a new component, so that sums stay small for any number."""
        x = hardswish(self.read(self.features) + self.kinds[self.row_kinds])
        codes: Tensor = self.write(x + hardswish(self.mix(x)))
        return self.shrink * (codes - codes[self.new_rows])

    def total(self, codes: Tensor, rows: Tensor) -> Tensor:
        return embedding_bag(rows, codes, mode="sum") + self.offset

    def forward(self, totals: Tensor) -> Tensor:
        """`[..., setting]`. The last entries of a code add to the value directly."""
        shared, direct = totals[..., : self.width], totals[..., self.width :]
        values: Tensor = self.out(hardswish(self.hidden(hardswish(shared)))) + direct
        return values @ self.curves if len(self.curves) > 1 else values
