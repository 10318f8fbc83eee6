"""Policies as arrays in a file, which run without torch and hold no code."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.bounds.continuous.policies import TablePolicy
from cbm_baselines.bounds.pomdp.policy import UpperBoundPolicy
from cbm_baselines.heuristic_policies.belief_policies import (
    BeliefPolicy,
    FilterPolicy,
    belief_policy,
    hidden_model,
    rule_of,
)
from cbm_baselines.references.greedy import GreedyPolicy, PostDecisionRows, Values
from cbm_baselines.references.network import Network, NetworkPolicy, NetworkRule
from cbm_envs.interface import Array, Policy, System
from cbm_envs.runtime.files import atomic_file

# The keys under which files hold the fields of `Values`, in their order.
GREEDY_KEYS = (
    *("first", "own", "running", "codes", "marks", "centre", "reach", "linear", "pairs"),
    *("ramps", "bends", "heights", "rate", "discount"),
)


class Format(NamedTuple):
    kind: Any  # as `isinstance` takes it
    to_arrays: Callable[[Any], dict[str, Array]]
    from_arrays: Callable[[System, dict[str, Array]], Policy]


def _greedy(system: System, arrays: dict[str, Array]) -> Policy:
    values = Values(*(arrays[key] for key in GREEDY_KEYS))
    return GreedyPolicy(PostDecisionRows(system, values.first), values)


def _on_beliefs(system: System, arrays: dict[str, Array]) -> Policy:
    guide = UpperBoundPolicy.from_arrays(hidden_model(system), arrays)
    rule = NetworkRule(Network(arrays), guide) if "columns" in arrays else guide
    policy: Policy = belief_policy(system, rule)
    return policy


def _stored_rule(policy: Policy) -> UpperBoundPolicy | NetworkRule:
    rule = rule_of(policy)
    assert isinstance(rule, UpperBoundPolicy | NetworkRule)
    return rule


def belief_policy_of(policy: Policy) -> UpperBoundPolicy:
    """The policy whose values give a control variate to a stored policy on beliefs."""
    rule = _stored_rule(policy)
    return rule.guide if isinstance(rule, NetworkRule) else rule


FORMATS = {
    "beliefs": Format(
        BeliefPolicy | FilterPolicy, lambda policy: _stored_rule(policy).to_arrays(), _on_beliefs
    ),
    "greedy": Format(
        GreedyPolicy, lambda x: dict(zip(GREEDY_KEYS, x.values, strict=True)), _greedy
    ),
    "network": Format(
        NetworkPolicy,
        lambda policy: policy.network.arrays,
        lambda system, arrays: NetworkPolicy(system, Network(arrays)),
    ),
    "table": Format(
        TablePolicy,
        lambda policy: {"actions": policy.actions},
        lambda system, arrays: TablePolicy(system, arrays["actions"]),
    ),
}


def policy_arrays(policy: Policy) -> dict[str, Any] | None:
    """What a file holds of the policy, or None if it is not of a kind that can be stored."""
    for name, (kind, to_arrays, _) in FORMATS.items():
        if isinstance(policy, kind):
            return {"format": name} | to_arrays(policy)
    return None


def policy_from(system: System, arrays: dict[str, Any]) -> Policy:
    own = {name: x for name, x in arrays.items() if name != "format"}
    return FORMATS[str(arrays["format"])].from_arrays(system, own)


def store_policy(policy: Policy, path: Path) -> bool:
    """Write the policy if it is of a kind that can be stored, and return whether it is."""
    if arrays := policy_arrays(policy):
        with atomic_file(path) as file:
            np.savez_compressed(file, **arrays)
    return bool(arrays)


def load_policy(system: System, path: Path) -> Policy:
    with np.load(path, allow_pickle=False) as file:
        return policy_from(system, dict(file))
