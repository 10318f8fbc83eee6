"""Choosing the action whose price plus learnt value is least, without listing all actions."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbm_agents.structured.effects import Bit, Effects
from cbm_agents.structured.network import ValueNetwork
from cbm_envs._types import Array

LIST_UP_TO = 3  # columns whose subsets are all tried


class Choice(NamedTuple):
    bits: Tensor  # [n, bit, column]
    settings: Tensor  # [n]
    totals: Tensor  # [n]: price plus value


class Search:
    """Ranks components by what each gains alone, tries every prefix, then flips single ones.

    Replacements and inspections are searched in turn. Prices are in the network's units.
    """

    def __init__(self, effects: Effects, network: ValueNetwork) -> None:
        self.effects, self.network = effects, network
        dearest = effects.bits[0]
        self.unit = float(np.median(dearest.price) + dearest.setups.sum() / len(effects.first)) or 1.0
        self.bits = [
            Bit(
                torch.tensor(bit.target), torch.tensor(bit.price / self.unit).float(),
                torch.tensor(bit.forced), torch.tensor(bit.allowed),
                torch.tensor(bit.setups / self.unit).float(),
            )
            for bit in effects.bits
        ]  # fmt: skip
        self.pools = torch.tensor(effects.pools).float()
        n = len(effects.first)
        self.subsets = None
        if effects.together:
            self.subsets = torch.tensor([[False] * n, [True] * n])
        elif n <= LIST_UP_TO:
            self.subsets = torch.tensor(list(itertools.product([False, True], repeat=n)))

    def apply(self, levels: Array, asked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bits that take effect, the rows after them, and their price."""
        rows, price, taken = torch.from_numpy(levels + self.effects.first), 0, []
        for j, bit in enumerate(self.bits):
            on = asked[:, j] & bit.allowed[rows] | self._forced(j, levels, rows)
            price = price + (on * bit.price[rows]).sum(dim=1) + self._setups(bit, on.float())
            rows = torch.where(on, bit.target[rows], rows)
            taken.append(on)
        return torch.stack(taken, dim=1), rows, torch.as_tensor(price)

    def best(self, levels: Array, codes: Tensor, rounds: int) -> Choice:
        """`rounds` limits the flips after the best prefix."""
        asked = torch.zeros((len(levels), len(self.bits), levels.shape[1]), dtype=torch.bool)
        if len(self.bits) == 1:
            asked[:, 0] = self._improve(0, levels, asked, codes, rounds)
        else:
            asked[:, 1] = self._improve(1, levels, asked, codes, rounds)
            some = self.effects.bits[0].allowed[levels + self.effects.first].any(axis=1)
            for j in (0, 1):  # repair where one can; then think again about looking, where one did
                if some.any():
                    asked[some, j] = self._improve(j, levels[some], asked[some], codes, rounds)
                    some = asked[:, 0].any(dim=1).numpy()
        bits, rows, price = self.apply(levels, asked)
        values, settings = self.network(self.network.total(codes, rows)).min(dim=1)
        return Choice(bits, settings, price + values)

    def _forced(self, j: int, levels: Array, rows: Tensor) -> Tensor:
        if self.effects.together:
            return torch.from_numpy(self.effects.forced_renewal(levels))[:, None].expand(rows.shape)
        return torch.as_tensor(self.bits[j].forced[rows])

    def _setups(self, bit: Bit, on: Tensor) -> Tensor:
        return torch.as_tensor((on @ self.pools).clamp_(max=1) @ bit.setups)

    def _improve(self, j: int, levels: Array, asked: Tensor, codes: Tensor, rounds: int) -> Tensor:
        """The best setting of bit `j` in every column, the other bit staying as `asked`."""
        bit, rows = self.bits[j], torch.from_numpy(levels + self.effects.first)
        if j:
            rows = torch.where(asked[:, 0] | self.bits[0].forced[rows], self.bits[0].target[rows], rows)
        off, on, price = rows, bit.target[rows], bit.price[rows]
        if j == 0 and len(self.bits) > 1:  # a repaired component needs no inspection yet
            looked, inspect = asked[:, 1], self.bits[1]
            off, price = torch.where(looked, inspect.target[rows], rows), price - looked * inspect.price[rows]
        forced = self._forced(j, levels, rows)
        free = bit.allowed[rows] & ~forced
        base, changes = self.network.total(codes, off)[:, None], codes[on] - codes[off]

        def pick(options: Tensor, at: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
            options = options & free[at, None] | forced[at, None]
            x = options.float()
            totals = self.network(torch.baddbmm(base[at], x, changes[at])).amin(dim=2)
            totals += (x * price[at, None]).sum(dim=2) + self._setups(bit, x)
            best = totals.argmin(dim=1)
            return options[torch.arange(len(best)), best], best

        if self.subsets is not None:
            return pick(self.subsets)[0]
        alone = self.network(codes + self.network.offset).amin(dim=1)
        gains = torch.where(free, alone[off] - alone[on] - price, -torch.inf)
        ranks = gains.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
        chosen = pick(ranks[:, None] < torch.arange(int(free.sum(dim=1).max()) + 1)[:, None])[0]
        at = chosen.any(dim=1).nonzero()[:, 0]
        flips = torch.eye(rows.shape[1], dtype=torch.bool)
        for _ in range(rounds):
            if not len(at):
                break
            now = chosen[at, None]
            without_group = now & (self.pools.T[1:] == 0)
            chosen[at], move = pick(torch.cat([now, now ^ flips, without_group], dim=1), at)
            at = at[move > 0]
        return chosen
