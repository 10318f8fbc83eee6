"""What scoring needs beyond `reference` in a POMDP: finite horizons, and a control variate."""

from cbm_baselines.bounds.pomdp.bracket import bracket_of
from cbm_baselines.bounds.pomdp.policy import without_horizon
from cbm_baselines.dp.objective import Objective
from cbm_baselines.references.lookup import reference
from cbm_baselines.references.storage import belief_policy_of
from cbm_baselines.references.table import End, shipped, upper_end
from cbm_baselines.simulation.control_variate import ControlVariate
from cbm_envs.interface import System


def ends_to_horizon(system: System, objective: Objective) -> tuple[End, End]:
    """Bounds on the optimal total cost to a horizon, from the table or else computed."""
    if row := shipped(system, *objective):
        return row.lower, upper_end(row.lower, row.upper)
    found = bracket_of(system, objective, 1.0)
    lower = End(found.lower, found.lower_method)
    return lower, upper_end(lower, End(found.upper, found.upper_method, error=found.upper_error))


def control_for(system: System, objective: Objective) -> ControlVariate:
    """A control variate from an upper bound that is shipped, or that the score needs anyway."""
    discount = without_horizon(objective).discount
    if objective.horizon and not shipped(system, discount):
        return bracket_of(system, objective, 1.0).guide.control
    return belief_policy_of(reference(system, discount).policy).control
