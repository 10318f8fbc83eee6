"""The actor and the critic, each a Deep Sets network (Zaheer et al., 2017).

One encoder embeds the observation x_i of every component i. The embedding is multiplied entry by
entry with the component's own gains g_i, and pooled over the n components:

    pooled = sum over i of g_i * encoder(x_i) / sqrt(n).

With a context, `ContextEncoder` takes the place of these gains.

A *task* is something that can be done to each component, such as replacing or inspecting it. A
*choice* is an entry of the action that concerns the whole system, such as the inspection interval.
Logits have the axes `[option, sample, entry]`. The modules' attribute names are keys in saved
agents: `coder` is the encoder.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from cbm_agents.scalable.contextual.layout import ContextLayout
from cbm_agents.scalable.contextual.network import ContextEncoder
from cbm_agents.scalable.embeddings import dot, pool
from cbm_agents.scalable.layout import Encoded, Layout
from cbm_envs.interface import Array

MAX_DEGREE = 6  # the options of a choice are ordered, so its logits are a polynomial in the option

# From logits to the options taken, `[sample, entry]`, and their log-probability, `[sample]`.
Chooser = Callable[[Tensor], tuple[Array, Array]]
Embedder = Callable[[Encoded], Tensor]


class Decision(NamedTuple):
    """A batch of actions. A task's entries are all 0 unless its gate is open."""

    gates: Array  # [sample, task]: 0 if closed; else 1, plus the position of any leader
    actions: Array  # [sample, entry]
    log_probs: Array  # [sample]: under the policy that took it


class _Gains(nn.Embedding):
    """What sets each component apart: a factor on each entry of its embedding, at first 1."""

    def __init__(self, n: int, width: int, gain_scale: float) -> None:
        super().__init__(n, width)
        nn.init.zeros_(self.weight)
        self.scale = gain_scale / n**0.5  # the more components, the less is known about each

    def factors(self) -> Tensor:
        return torch.as_tensor(1 + self.scale * self.weight)


class PositionEncoder(nn.Module):
    """Embeds each distinct observation of a component, and pools the components' embeddings."""

    def __init__(self, layout: Layout, settings: dict[str, Any]) -> None:
        super().__init__()
        width = settings["width"]
        self.read, self.mix = nn.Linear(layout.features.width, width), nn.Linear(width, width)
        self.gains = _Gains(layout.n, width, settings["individuality"])

    def forward(self, encoded: Encoded) -> Tensor:
        x = self.read(encoded.features).relu()
        embeddings: Tensor = x + self.mix(x)
        return embeddings

    def standardise(self, encoded: Encoded) -> None:
        """Fix the scale of the inputs, before training. Levels have theirs already."""

    def for_rollout(self, first: Encoded) -> Embedder:
        """The same as calling it, for as long as its weights and the copies' systems stay."""
        return self

    def pooled(self, embeddings: Tensor, encoded: Encoded, counted: Array | None = None) -> Tensor:
        """The sum over all n components, or over those `counted`, divided by sqrt(n)."""
        rows = encoded.rows
        weights = np.full(rows.shape, rows.shape[1] ** -0.5, np.float32)
        weights = weights if counted is None else weights * counted
        return pool(embeddings, self.gains.factors(), rows, weights)


def _encoder(layout: Layout, settings: dict[str, Any]) -> Any:
    if isinstance(layout, ContextLayout):
        return ContextEncoder(layout, settings)
    return PositionEncoder(layout, settings)


def _mlp(width: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(width, width), nn.ReLU(True), nn.Linear(width, width), nn.ReLU(True)
    )


def _output(width: int, n_outputs: int, start: float = 0.0) -> nn.Linear:
    layer = nn.Linear(width, n_outputs)
    layer.weight.data *= 0.1
    nn.init.constant_(layer.bias, start)
    return layer


class Critic(nn.Module):
    """A state's value: a sum over the components, plus an MLP of the pooled embeddings."""

    def __init__(self, layout: Layout, settings: dict[str, Any]) -> None:
        super().__init__()
        self.coder, self.body = _encoder(layout, settings), _mlp(settings["width"])
        self.direct, self.joint = _output(settings["width"], 1), _output(settings["width"], 1)

    def forward(self, encoded: Encoded) -> Tensor:
        pooled = self.coder.pooled(self.coder(encoded), encoded)
        values: Tensor = (self.direct(pooled) + self.joint(self.body(pooled)))[:, 0]
        return values

    def rescale(self, factor: float) -> None:
        """Multiply all values."""
        for parameter in (*self.direct.parameters(), *self.joint.parameters()):
            parameter.data *= factor


class _Task(nn.Module):
    """A component's logit is the dot product of its key with a query from the whole system."""

    def __init__(self, n_options: Array, settings: dict[str, Any], has_gains: bool) -> None:
        """Each component has the first of the task's options, `n_options [component]` of them."""
        super().__init__()
        n, width, options = len(n_options), settings["width"], range(1, n_options.max())
        absent = np.arange(n_options.max())[:, None, None] >= n_options
        self._absent = torch.from_numpy(absent) if absent.any() else None
        self.query = nn.Linear(width, width)
        self.keys = nn.ModuleList(nn.Linear(width, width) for _ in options)
        self.gains = _Gains(n, width, settings["individuality"]) if has_gains else None

    def forward(self, embeddings: Tensor, rows: Array, summary: Tensor) -> Tensor:
        queries = (self.query(summary) + 1) * self.query.out_features**-0.5
        logits = [dot(key(embeddings), self._gains(), rows, queries) for key in self.keys]
        stacked = torch.stack([torch.zeros(rows.shape), *logits])
        return stacked if self._absent is None else stacked.masked_fill(self._absent, -torch.inf)

    def _gains(self) -> Tensor | None:
        return None if self.gains is None else self.gains.factors()


class _Choice(nn.Module):
    """The logits of a choice, as a combination of Legendre polynomials, the `curves`."""

    def __init__(self, n_options: int, width: int) -> None:
        super().__init__()
        degree = max(1, min(MAX_DEGREE, n_options - 1))
        curves = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_options), degree)
        self.curves = torch.tensor(curves[:, 1:], dtype=torch.float32)
        self.body, self.weights = _mlp(width), _output(width, degree)

    def forward(self, pooled: Tensor) -> Tensor:
        logits: Tensor = self.curves @ self.weights(self.body(pooled)).T
        return logits[..., None]


class Actor(nn.Module):
    """An autoregressive policy: a gate for each task, then its components, then the choices.

    To save a shared set-up cost, all components must do nothing in the same step, which independent
    sampling rarely tries. A task's gate makes that one decision: if it is closed, none acts.

    With a context, an open gate also picks a *leader* that must act. Otherwise, on an unseen system
    that is down, each component may leave the work to the others for ever.
    """

    def __init__(self, layout: Layout, settings: dict[str, Any]) -> None:
        super().__init__()
        width = settings["width"]
        self._has_leaders = isinstance(layout, ContextLayout)
        self._lacks_options = self._has_leaders or bool((layout.options != layout.tasks).any())
        self.coder, self.body = _encoder(layout, settings), _mlp(width)
        self.gates = _output(width, len(layout.tasks), settings["initial_logit"])
        has_gains = not self._has_leaders
        self.tasks = nn.ModuleList(_Task(sizes, settings, has_gains) for sizes in layout.options.T)
        self.choices = nn.ModuleList(_Choice(size, width) for size in layout.choices)

    @torch.no_grad()
    def decide(self, encoded: Encoded, choose: Chooser, embed: Embedder | None = None) -> Decision:
        embeddings, n = (embed or self.coder)(encoded), encoded.rows.shape[1]
        summary, logits = self._gate_logits(embeddings, encoded)
        gates, log_probs = choose(logits)
        actions = np.zeros((len(gates), n * len(self.tasks) + len(self.choices)), np.int64)
        for number, task in enumerate(self.tasks):
            at = np.flatnonzero(gates[:, number])
            logits = task(embeddings, encoded.rows[at], summary[at])
            if self._has_leaders:
                leaders, own = choose(_leader_logits(logits))
                gates[at, number] += leaders[:, 0]
                log_probs[at] += own
                logits = _with_leader(logits, leaders)
            actions[at, _block(number, n)], own = choose(logits)
            log_probs[at] += own
        for entry, logits in self._choice_logits(embeddings, encoded, actions):
            actions[:, entry, None], own = choose(logits)
            log_probs += own
        return Decision(gates, actions, log_probs)

    def evaluate_actions(
        self, encoded: Encoded, decision: Decision, barrier: float
    ) -> tuple[Tensor, Tensor]:
        """Each decision's log-probability under the present weights, and the exploration bonus.

        The bonus is the mean entropy of the decisions' parts. Entropy cannot revive an option that
        has become very unlikely, so a log barrier is added: `barrier` times the log-probability of
        every option.
        """

        def log_prob_and_entropy(logits: Tensor, taken: Array) -> tuple[Tensor, Tensor]:
            all_log_probs = logits.log_softmax(0)
            if self._lacks_options:  # an option that a component lacks adds nothing
                all_log_probs = all_log_probs.nan_to_num(torch.nan, neginf=0)
            own = all_log_probs.gather(0, torch.from_numpy(taken)[None])[0].sum(1)
            bonus = ((barrier - all_log_probs.exp()) * all_log_probs).sum()
            return own, bonus / taken.shape[1] ** 0.5

        embeddings, n = self.coder(encoded), encoded.rows.shape[1]
        summary, logits = self._gate_logits(embeddings, encoded)
        log_probs, entropy = log_prob_and_entropy(logits, decision.gates.clip(max=1))
        for number, task in enumerate(self.tasks):
            at = np.flatnonzero(decision.gates[:, number])
            index = torch.from_numpy(at)
            logits = task(embeddings, encoded.rows[at], summary.index_select(0, index))
            parts = []
            if self._has_leaders:
                leaders = decision.gates[at, number, None] - 1
                parts.append((_leader_logits(logits), leaders))
                logits = _with_leader(logits, leaders)
            for part in (*parts, (logits, decision.actions[at, _block(number, n)])):
                own, own_entropy = log_prob_and_entropy(*part)
                log_probs, entropy = log_probs.index_add(0, index, own), entropy + own_entropy
        for entry, logits in self._choice_logits(embeddings, encoded, decision.actions):
            own, own_entropy = log_prob_and_entropy(logits, decision.actions[:, entry, None])
            log_probs, entropy = log_probs + own, entropy + own_entropy
        return log_probs, entropy / len(log_probs)

    def to_arrays(self) -> dict[str, Array]:
        """The weights, with gains as their factors, and the polynomials of the choices."""
        tensors = self.state_dict()
        for name, module in self.named_modules():
            if isinstance(module, _Gains):
                del tensors[f"{name}.weight"]
                tensors[name] = module.factors()
            elif isinstance(module, _Choice):
                tensors[f"{name}.curves"] = module.curves
        return {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}

    def _gate_logits(self, embeddings: Tensor, encoded: Encoded) -> tuple[Tensor, Tensor]:
        """A summary of each sample, and the gates' logits."""
        summary = self.body(self.coder.pooled(embeddings, encoded))
        return summary, pad(self.gates(summary)[None], (0, 0, 0, 0, 1, 0))

    def _choice_logits(
        self, embeddings: Tensor, encoded: Encoded, actions: Array
    ) -> list[tuple[int, Tensor]]:
        """Each choice's entry and logits. They depend on the components that are left in place."""
        if not self.choices:
            return []
        n = encoded.rows.shape[1]
        left = self.coder.pooled(embeddings, encoded, actions[:, _block(0, n)] == 0)
        return list(enumerate((x(left) for x in self.choices), n * len(self.tasks)))


def _leader_logits(logits: Tensor) -> Tensor:
    """A component leads in proportion to its odds of acting."""
    return logits[1:].logsumexp(0).T[..., None]


def _with_leader(logits: Tensor, leaders: Array) -> Tensor:
    """The logits, without the option of doing nothing for the `leaders [sample, 1]`."""
    absent = np.zeros(logits.shape, bool)
    np.put_along_axis(absent[0], leaders, True, axis=1)
    return logits.masked_fill(torch.from_numpy(absent), -torch.inf)


def _block(task: int, n: int) -> slice:
    """A task's entries in an action for `n` components."""
    return slice(task * n, (task + 1) * n)
