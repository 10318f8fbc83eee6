"""A policy's cost rate by itself: exactly if it can be tabulated, else by simulation."""

from typing import Any

import numpy as np

from cbm_baselines.rates.chain import Chain
from cbm_baselines.solving.bracket import ConvergenceError
from cbm_baselines.solving.forms.base import Criterion, Form
from cbm_baselines.solving.forms.counts import CountForm
from cbm_baselines.solving.plan import plan
from cbm_envs.interface import Policy, System, per_system
from cbm_envs.machine.memory import format_count

TABULATE_UP_TO = 2_000_000  # states, unless asked for


class NotTabulable(ValueError):
    """The policy has no exact score; the message says why."""


def exact_rate(
    system: System, act: Policy, symmetric: bool = False, limit: float = TABULATE_UP_TO
) -> tuple[float, float]:
    """Proven bounds on the cost rate of `act`. `symmetric` says that it may be listed on counts."""
    if system.fidelity != "exact":
        raise NotTabulable("the env is not a finite model")
    size = plan(system.laws, counts=symmetric, quick=True).n_states
    if size > limit:
        raise NotTabulable(f"{format_count(size)} states are too many to list")
    form = _form(system, symmetric)
    chain = Chain(form, act, Criterion())
    rng = np.random.default_rng(0)
    sample = form.observations(rng.choice(chain.states, 4096))
    actions = act(sample)
    if (act(sample) != actions).any():
        raise NotTabulable("the policy is random or has memory")
    if isinstance(form, CountForm):
        shuffled = sample.copy()
        for at in form.model.kinds.values():
            shuffled[:, at] = rng.permuted(sample[:, at], axis=1)
        if (form.outcome(shuffled, act(shuffled))[0] != form.outcome(sample, actions)[0]).any():
            return exact_rate(system, act, False, limit)
    try:
        return chain.cost()[:2]
    except ConvergenceError as error:
        raise NotTabulable(str(error)) from None


@per_system
def _form(system: System, counts: bool) -> Form:
    return plan(system.laws, counts=counts).build()


def is_symmetric(policy: Any) -> bool:
    """Whether a policy declares that it treats identical components alike."""
    return getattr(policy, "symmetric", False) is True
