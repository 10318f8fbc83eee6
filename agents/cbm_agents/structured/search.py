"""Choosing the action whose price plus learnt value is least, without listing all actions.

The search values dozens of actions per state, each differing from the last in one component. So it
runs as a compiled loop over the network's weights, which is several times faster than batching.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from cbm_agents.structured.effects import Effects
from cbm_agents.structured.network import ValueNetwork
from cbm_envs.interface import Array
from cbm_envs.machine.compiler import compiled


class Choice(NamedTuple):
    options: Array  # [n, column]
    settings: Array  # [n]
    totals: Array  # [n]: price plus value


def searcher(effects: Effects, network: ValueNetwork, rounds: int) -> Callable[[Array], Choice]:
    """A function from levels to the best action under the network's present weights.

    It ranks components by what each would gain alone, tries every prefix of that order, and then
    makes up to `rounds` passes of single flips. Inspections and replacements take turns.
    """
    with torch.no_grad():
        codes = network.codes()
        alone = network(codes + network.offset).amin(dim=1).numpy()
        layers = (
            codes, network.offset, network.hidden.weight, network.hidden.bias,
            network.out.weight, network.curves.T,
        )  # fmt: skip
        weights = tuple(layer.detach().numpy().copy() for layer in layers)
    costs = effects.prices + alone[effects.targets]
    tables = effects.taken, effects.targets, effects.prices, costs, effects.groups, effects.setups

    def best(levels: Array) -> Choice:
        options, (settings, totals) = effects.least_options(levels), np.empty((2, len(levels)))
        rows = levels + effects.first
        _search(rows, options, settings, totals, *tables, *weights, effects.together, rounds)
        return Choice(options, settings.astype(np.int64), totals)

    return best


@compiled
def _search(
    all_rows: Array, all_options: Array, settings: Array, totals: Array,
    taken: Array, targets: Array, prices: Array, costs: Array, groups: Array, setups: Array,
    codes: Array, offset: Array, hidden: Array, bias: Array, out: Array, curves: Array,
    together: bool, rounds: int,
) -> None:  # fmt: skip
    n, (head, width), f = all_rows.shape[1], hidden.shape, np.float32
    z, first, second = np.empty(len(offset), f), np.empty(width, f), np.empty(head, f)
    shares, gains, setting = np.empty(len(out), f), np.empty(n), np.zeros(1)
    used = np.zeros(setups.shape[1], np.int64)  # the bits set anywhere, then in each group
    table = np.zeros((6, n), np.int64)
    rows, now, held, idle, active, order = (
        table[0],
        table[1],
        table[2],
        table[3],
        table[4],
        table[5],
    )

    def total() -> float:
        """The price of the options `now`, plus the network's forward pass.

        `z` is the sum of the codes of the rows `held`, and is brought up to date first.
        """
        spent = 0.0
        for pool in range(len(used)):
            used[pool] = 0
        for i in range(n):
            spent += prices[rows[i], now[i]]
            used[0] |= now[i]
            used[groups[i]] |= now[i]
            new, old = targets[rows[i], now[i]], held[i]
            if new != old:
                for d in range(len(z)):
                    z[d] += codes[new, d] - codes[old, d]
                held[i] = new
        for bit in range(len(setups)):
            for pool in range(len(used)):
                spent += setups[bit, pool] * (used[pool] >> bit & 1)
        for d in range(width):
            first[d] = z[d] * min(max(z[d] * f(1 / 6) + f(0.5), f(0)), f(1))
        for h in range(0, head, 4):
            a, b, c, e = bias[h], bias[h + 1], bias[h + 2], bias[h + 3]
            for d in range(width):
                a += hidden[h, d] * first[d]
                b += hidden[h + 1, d] * first[d]
                c += hidden[h + 2, d] * first[d]
                e += hidden[h + 3, d] * first[d]
            second[h], second[h + 1], second[h + 2], second[h + 3] = a, b, c, e
        for h in range(head):
            second[h] *= min(max(second[h] * f(1 / 6) + f(0.5), f(0)), f(1))
        for j in range(len(out)):
            a = z[width + j]
            for h in range(head):
                a += out[j, h] * second[h]
            shares[j] = a
        least = f(np.inf)
        for m in range(len(curves)):
            a = f(0)
            for j in range(len(out)):
                a += curves[m, j] * shares[j]
            if a < least:
                least, setting[0] = a, m
        return float(least + spent)

    for state in range(len(all_rows)):
        for d in range(len(z)):
            z[d] = offset[d]
        for i in range(n):
            rows[i], now[i], held[i] = all_rows[state, i], all_options[state, i], 0  # 0 is new
        for turn in range(1 if len(setups) == 1 else 3):
            bit = 1 if len(setups) == 1 or turn == 1 else 2
            if turn == 2 and not (now & 1).any():
                break
            # Rank the columns where the bit makes a difference. A repair starts without an
            # inspection, which a new component will hardly need.
            n_free = 0
            for i in range(n):
                row = rows[i]
                idle[i] = now[i] = now[i] if together else taken[row, now[i] & ~bit]
                active[i] = taken[row, 1 if bit == 1 else now[i] | 2]
                differs = together or targets[row, active[i]] != targets[row, idle[i]]
                if differs and active[i] & bit != idle[i] & bit:
                    gain, at = costs[row, idle[i]] - costs[row, active[i]], n_free
                    while at and gains[at - 1] < gain:
                        gains[at], order[at] = gains[at - 1], order[at - 1]
                        at -= 1
                    gains[at], order[at], n_free = gain, i, n_free + 1
            if not n_free:
                continue
            nothing, best, length = total(), np.inf, 0
            for k in range(n_free):
                now[order[k]] = active[order[k]]
                if not together or k == n_free - 1:
                    trial = total()
                    if trial < best:
                        best, length = trial, k + 1
            for k in range(length, n_free):
                now[order[k]] = idle[order[k]]
            # Flips are tried only where acting is at least nearly worth it.
            n_moves = n_free + (len(used) - 1) * (len(used) > 2)
            for _ in range(rounds if best < nothing + 1 and n_free > 1 and not together else 0):
                before, last = best, -1
                for move in range(n_moves):
                    i = order[min(move, n_free - 1)]
                    if move < n_free and 4 * rows[i] + now[i] == last:  # a failed flip's twin
                        continue
                    last = 4 * rows[i] + now[i]
                    for j in range(n):
                        all_options[state, j] = now[j]
                        if groups[j] == 1 + move - n_free:  # drop a group, and so its set-up cost
                            now[j] = idle[j]
                    if move < n_free:
                        now[i] = idle[i] + active[i] - now[i]
                    trial = total()
                    if trial < best - 1e-6:
                        best, last = trial, -1
                    else:
                        for j in range(n):
                            now[j] = all_options[state, j]
                if best == before:
                    break
            if nothing <= best:
                for i in range(n):
                    now[i] = idle[i]
        totals[state] = total()
        settings[state] = setting[0]
        for i in range(n):
            all_options[state, i] = now[i]
