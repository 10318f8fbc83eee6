"""All that solvers, scores and agents may ask of a system. They import it from here alone.

A `System`, which `system_of(env)` finds, has:

- `laws`: its `Model`, one of four structures. Code chooses by that, never by a system's name.
    - `ComponentModel`: `components`, their `kinds` and `wear_of` each, and the costs they share.
    - `NoisyModel`: components that are misread and whose repairs may fail; `parts` has their
      `ComponentPOMDP`. If it is `hidden`, observations are not states, and `fidelity` is "none".
    - `RenewalModel`: counters that rise until a replacement.
    - `TableModel`: a sparse table.
- `simulator`: its `Simulator`, which starts, observes and steps a batch, and checks users' arrays.
- `fidelity`, `offset`, `settling_steps` and `caveat`, which qualify every figure about it.

One step of a model comes in two halves. `ComponentSimulator.decide` and `renewal_step` give what
an action does at once, and its cost. `wear_distributions` gives what chance does next. `step_distribution` gives
both, for any model. An agent may be told the first half, but never the second.

`per_system` remembers what was worked out about a system, for as long as the system lives.
"""

from cbm_envs.adapters.unwrapping import problem_of
from cbm_envs.arrays import Array, Policy
from cbm_envs.models import ComponentModel, Model, NoisyModel, RenewalModel, TableModel
from cbm_envs.models.beliefs import expected_penalty, forecast
from cbm_envs.models.components import Component, SharedCost
from cbm_envs.models.noisy import INSPECT, NOTHING, REPAIR, ComponentPOMDP
from cbm_envs.models.sums import Sums
from cbm_envs.models.wear import Wear
from cbm_envs.simulators.base import Simulator
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.simulators.conformance import departure_at
from cbm_envs.simulators.noisy import NoisySimulator
from cbm_envs.simulators.transition_kernel import (
    renewal_step,
    step_distribution,
    wear_distributions,
)
from cbm_envs.system import System, per_system, same_system, share_results, system_of, systems_of

__all__ = [
    "INSPECT",
    "NOTHING",
    "REPAIR",
    "Array",
    "Component",
    "ComponentModel",
    "ComponentPOMDP",
    "ComponentSimulator",
    "Model",
    "NoisyModel",
    "NoisySimulator",
    "Policy",
    "RenewalModel",
    "SharedCost",
    "Simulator",
    "Sums",
    "System",
    "TableModel",
    "Wear",
    "departure_at",
    "expected_penalty",
    "forecast",
    "per_system",
    "problem_of",
    "renewal_step",
    "same_system",
    "share_results",
    "step_distribution",
    "system_of",
    "systems_of",
    "wear_distributions",
]
