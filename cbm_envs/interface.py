"""All that solvers, evaluation and agents may ask of a system. They import it from here alone.

A `System`, which `system_of(env)` finds, has:

- `cached_model`, its `Model`. Ask the model a question rather than test its class:
    - `components` (none for a table or a renewal model), `waits`, `n_states`;
    - `is_known`, false for a system that is only a simulator. `require(caller)` refuses it;
    - `capacity`, `capacity_binds`, `has_repairs`: a method that cannot take them must refuse;
    - `partially_observed`, `fixed_durations`, `deterministic_actions`, `ordered_levels`,
      `may_be_multichain`, `has_forbidden_actions`;
    - `shortest_duration`, `longest_life`, `steps_per_life(step_duration)`;
    - `step_distribution(observations, actions)`, the exact distribution of one step;
    - `structure`, the name under which agents' settings are kept;
    - `expect(ComponentModel)`: the model with that type, for code that is written for one kind.
- `cached_simulator`, its `Simulator`, which starts, observes and steps a batch, and checks users'
  arrays. Unless its `noise_shape` is None, `step_with_noise(state, actions, noise)` steps on given
  uniform numbers `[n, *noise_shape]`, for common random numbers or stratified sampling.
  A `SimulatorStack` steps a batch whose copies follow different models.
- `space_layout`, a `SpaceLayout`: its `observation` and its `action` each have `own`
  (`[component, k]`), `shared` and `local` (both) positions. Environments have it too, and a
  model-free agent may read it.
- `fidelity`, `offset`, `settling_steps` and `caveat`, which qualify every figure about it.

There are four kinds of model:

- `ComponentModel`: fully observed components, their `kinds`, `wear_of` each, and shared costs.
- `NoisyModel`: components with noisy inspections and repairs that may fail. `parts` has the
  `ComponentPOMDP` of each. If it is `partially_observed`, the system's `fidelity` is "none".
- `RenewalModel`: counters that rise until a replacement.
- `TableModel`: a sparse table.

A composition of systems has `sites` and `crews` instead, and a `SitesSimulator`. Its layout gives
each entry's `site`, and the last `n_sites` rows of a step's outcome are the sites' costs.

What maintenance does to a `Component` is stated once. `Component.actions` is its `ActionTable`,
`[level, option]` for `NOTHING`, `REPLACE` and its repairs from `FIRST_REPAIR` on: the option
`taken`, its `costs`, its `work`, and its transition (`targets` and `probabilities`; `next_levels`
where it is certain). `Simulator.feasible` cuts an action down to the capacity, and
`ComponentSimulator.options` gives the options that are carried out.
`Component.joint_actions()` is the `JointTable` of `[level, option + n_options * inspect]`.

With `deterministic_actions`, a step has two halves. `ComponentSimulator.decide` and
`RenewalModel.decide` give the post-decision state and the cost. `ComponentModel.wear_distributions`
gives the random transition from there. An agent may be given the first half, but never the second.
With random repairs, `decide` needs the step's noise, and `post_decision_distributions` lists how
they can turn out.

An env may draw another system at each reset: `instances_of(env)` gives its `Instances`, or None.
With `context=True` its `encoding.context` is the `Context` that ends each observation, and its own
`space_layout` names those entries.

`per_system` caches a result for as long as its system lives.
"""

from cbm_envs.adapters.unwrapping import problem_of
from cbm_envs.arrays import Array, Policy, stack_padded
from cbm_envs.context import Context
from cbm_envs.instances import Instances, instances_of
from cbm_envs.models import ComponentModel, Model, NoisyModel, RenewalModel, TableModel
from cbm_envs.models.actions import FIRST_REPAIR, RANDOM, REPLACE, ActionTable, JointTable, Repair
from cbm_envs.models.base import StepDistribution
from cbm_envs.models.components import Component, SharedCost
from cbm_envs.models.noisy import INSPECT, NOTHING, REPAIR, ComponentPOMDP
from cbm_envs.models.sums import Sums
from cbm_envs.models.wear import Wear
from cbm_envs.objective import check_objective
from cbm_envs.simulators.base import Simulator, as_array
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.simulators.conformance import departure_at
from cbm_envs.simulators.layout import SHARED, Entries, SpaceLayout
from cbm_envs.simulators.noisy import NoisySimulator
from cbm_envs.simulators.shared_costs import by_count
from cbm_envs.simulators.site_groups import asks_for_visit
from cbm_envs.simulators.sites import SitesSimulator
from cbm_envs.simulators.stack import SimulatorStack
from cbm_envs.system import System, per_system, same_system, share_results, system_of, systems_of

__all__ = [
    "FIRST_REPAIR",
    "INSPECT",
    "NOTHING",
    "RANDOM",
    "REPAIR",
    "REPLACE",
    "SHARED",
    "ActionTable",
    "Array",
    "Component",
    "ComponentModel",
    "ComponentPOMDP",
    "ComponentSimulator",
    "Context",
    "Entries",
    "Instances",
    "JointTable",
    "Model",
    "NoisyModel",
    "NoisySimulator",
    "Policy",
    "RenewalModel",
    "Repair",
    "SharedCost",
    "Simulator",
    "SimulatorStack",
    "SitesSimulator",
    "SpaceLayout",
    "StepDistribution",
    "Sums",
    "System",
    "TableModel",
    "Wear",
    "as_array",
    "asks_for_visit",
    "by_count",
    "check_objective",
    "departure_at",
    "instances_of",
    "per_system",
    "problem_of",
    "same_system",
    "share_results",
    "stack_padded",
    "system_of",
    "systems_of",
]
