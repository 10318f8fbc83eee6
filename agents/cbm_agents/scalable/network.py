"""The actor and the critic. Each codes every component by one shared network and sums the codes.

Logits are `[option, sample, entry]`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from cbm_agents.scalable.embeddings import match, pool
from cbm_agents.scalable.layout import Layout, Seen
from cbm_envs.interface import Array

N_CURVES = 6  # the options of a choice, such as waits, are ordered, so polynomials span the logits

# From logits to the options taken, `[sample, entry]`, and their log-probability, `[sample]`.
Chooser = Callable[[Tensor], tuple[Array, Array]]


class Decision(NamedTuple):
    """A batch of actions. A task's entries are all 0 unless its gate is open."""

    gates: Array  # [sample, task]
    actions: Array  # [sample, entry]
    logs: Array  # [sample]: the log-probability with which it was taken


class _Gains(nn.Embedding):
    """What sets each component apart: a factor on each entry of its code. All start alike."""

    def __init__(self, n: int, width: int, individuality: float) -> None:
        super().__init__(n, width)
        nn.init.zeros_(self.weight)
        self.scale = individuality / n**0.5  # the more components, the less is known about each

    def factors(self) -> Tensor:
        return torch.as_tensor(1 + self.scale * self.weight)


class _Coder(nn.Module):
    """A code for each distinct reading, and the sum of the components' codes."""

    def __init__(self, layout: Layout, settings: dict[str, Any]) -> None:
        super().__init__()
        width = settings["width"]
        self.read, self.mix = nn.Linear(layout.n_features, width), nn.Linear(width, width)
        self.gains = _Gains(layout.n, width, settings["individuality"])

    def forward(self, seen: Seen) -> Tensor:
        x = self.read(seen.features).relu()
        codes: Tensor = x + self.mix(x)
        return codes

    def total(self, codes: Tensor, rows: Array, counted: Array | None = None) -> Tensor:
        """Over all components or the `counted`, scaled to suit any number of them."""
        weights = np.full(rows.shape, rows.shape[1] ** -0.5, np.float32)
        return pool(
            codes, self.gains.factors(), rows, weights if counted is None else weights * counted
        )


def _body(width: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(width, width), nn.ReLU(True), nn.Linear(width, width), nn.ReLU(True)
    )


def _output(width: int, n_outputs: int, start: float = 0.0) -> nn.Linear:
    layer = nn.Linear(width, n_outputs)
    layer.weight.data *= 0.1
    nn.init.constant_(layer.bias, start)
    return layer


class Critic(nn.Module):
    """A state's value: a sum over the components, plus a function of the sum of their codes."""

    def __init__(self, layout: Layout, settings: dict[str, Any]) -> None:
        super().__init__()
        self.coder, self.body = _Coder(layout, settings), _body(settings["width"])
        self.direct, self.joint = _output(settings["width"], 1), _output(settings["width"], 1)

    def forward(self, seen: Seen) -> Tensor:
        total = self.coder.total(self.coder(seen), seen.rows)
        values: Tensor = (self.direct(total) + self.joint(self.body(total)))[:, 0]
        return values

    def rescale(self, factor: float) -> None:
        """Multiply all values."""
        for parameter in (*self.direct.parameters(), *self.joint.parameters()):
            parameter.data *= factor


class _Task(nn.Module):
    """A component's logit is the product of its key with a query from the whole system."""

    def __init__(self, n: int, n_options: int, settings: dict[str, Any]) -> None:
        super().__init__()
        width, options = settings["width"], range(1, n_options)
        self.query = nn.Linear(width, width)
        self.keys = nn.ModuleList(nn.Linear(width, width) for _ in options)
        self.gains = _Gains(n, width, settings["individuality"])

    def forward(self, codes: Tensor, rows: Array, context: Tensor) -> Tensor:
        queries = (self.query(context) + 1) * self.query.out_features**-0.5
        logits = [match(key(codes), self.gains.factors(), rows, queries) for key in self.keys]
        return torch.stack([torch.zeros(rows.shape), *logits])


class _Choice(nn.Module):
    """Logits for an entry of the whole system."""

    def __init__(self, n_options: int, width: int) -> None:
        super().__init__()
        degree = max(1, min(N_CURVES, n_options - 1))
        curves = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_options), degree)
        self.curves = torch.tensor(curves[:, 1:], dtype=torch.float32)
        self.body, self.weights = _body(width), _output(width, degree)

    def forward(self, total: Tensor) -> Tensor:
        logits: Tensor = self.curves @ self.weights(self.body(total)).T
        return logits[..., None]


class Actor(nn.Module):
    """Decides in turn: whether to do each task at all, on which components, and then the choices.

    Components that share a set-up cost must all hold back together, which independent bits rarely
    stumble on. The gate makes that one decision.
    """

    def __init__(self, layout: Layout, settings: dict[str, Any]) -> None:
        super().__init__()
        self.n, width = layout.n, settings["width"]
        self.coder, self.body = _Coder(layout, settings), _body(width)
        self.gates = _output(width, len(layout.tasks), settings["initial_logit"])
        self.tasks = nn.ModuleList(_Task(self.n, size, settings) for size in layout.tasks)
        self.choices = nn.ModuleList(_Choice(size, width) for size in layout.choices)

    @torch.no_grad()
    def decide(self, seen: Seen, choose: Chooser) -> Decision:
        codes, context, logits = self._begin(seen)
        gates, logs = choose(logits)
        actions = np.zeros((len(gates), self.n * len(self.tasks) + len(self.choices)), np.int64)
        for number, task in enumerate(self.tasks):
            at = np.flatnonzero(gates[:, number])
            actions[at, self._block(number)], own = choose(task(codes, seen.rows[at], context[at]))
            logs[at] += own
        for entry, logits in self._finish(codes, seen.rows, actions):
            actions[:, entry, None], own = choose(logits)
            logs += own
        return Decision(gates, actions, logs)

    def judge(self, seen: Seen, made: Decision, barrier: float) -> tuple[Tensor, Tensor]:
        """Each decision's log-probability now, and the mean entropy of its parts.

        Entropy cannot revive an option that has become very unlikely. So `barrier` times the
        log-probability of every option is added to it.
        """

        def weigh(logits: Tensor, taken: Array) -> tuple[Tensor, Tensor]:
            every = logits.log_softmax(0)
            own = every.gather(0, torch.from_numpy(taken)[None])[0].sum(1)
            return own, ((barrier - every.exp()) * every).sum() / taken.shape[1] ** 0.5

        codes, context, logits = self._begin(seen)
        logs, entropy = weigh(logits, made.gates)
        for number, task in enumerate(self.tasks):
            at = np.flatnonzero(made.gates[:, number])
            logits = task(codes, seen.rows[at], context.index_select(0, torch.from_numpy(at)))
            own, spread = weigh(logits, made.actions[at, self._block(number)])
            logs, entropy = logs.index_add(0, torch.from_numpy(at), own), entropy + spread
        for entry, logits in self._finish(codes, seen.rows, made.actions):
            own, spread = weigh(logits, made.actions[:, entry, None])
            logs, entropy = logs + own, entropy + spread
        return logs, entropy / len(logs)

    def to_arrays(self) -> dict[str, Array]:
        """The weights, with gains as their factors, and the curves of choices."""
        tensors = self.state_dict()
        for name, module in self.named_modules():
            if isinstance(module, _Gains):
                del tensors[f"{name}.weight"]
                tensors[name] = module.factors()
            elif isinstance(module, _Choice):
                tensors[f"{name}.curves"] = module.curves
        return {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}

    def _block(self, task: int) -> slice:
        return slice(task * self.n, (task + 1) * self.n)

    def _begin(self, seen: Seen) -> tuple[Tensor, Tensor, Tensor]:
        """The codes, a summary of each sample, and the gates' logits."""
        codes = self.coder(seen)
        context = self.body(self.coder.total(codes, seen.rows))
        return codes, context, pad(self.gates(context)[None], (0, 0, 0, 0, 1, 0))

    def _finish(self, codes: Tensor, rows: Array, actions: Array) -> list[tuple[int, Tensor]]:
        """Each choice's entry and logits. They rest on the components that are left alone."""
        if not self.choices:
            return []
        left = self.coder.total(codes, rows, actions[:, self._block(0)] == 0)
        return list(enumerate((x(left) for x in self.choices), self.n * len(self.tasks)))
