"""`cbm solve`: compute the optimum, or show the shipped bounds if that is not possible."""

import warnings
from argparse import Namespace

from cbm_baselines import solve
from cbm_baselines.evaluation.policy_map import has_map, map_text, policy_map
from cbm_baselines.references import shipped
from cbm_envs.registry import make_system
from cbm_envs.runtime.memory import TooLargeError, format_count
from cbm_experiments.brackets import bracket_lines, fields
from cbm_experiments.commands import Output
from cbm_experiments.parameters import label, parse_settings

FIELDS = ("cost_rate", "lower", "upper", "n_states", "exact", "method", "sweeps", "seconds")


class EpisodeLengthWarning(UserWarning):
    """The env's `horizon` was given, where the solver's may have been meant."""


def run(arguments: Namespace) -> Output:
    settings = parse_settings(arguments.settings)
    if "horizon" in settings and arguments.horizon is None:
        warnings.warn(
            f"horizon={settings['horizon']} only sets when episodes end, and this is still the "
            f"optimum without an end. For the cost of that many steps, use --horizon",
            EpisodeLengthWarning,
            stacklevel=1,
        )
    system = make_system(arguments.id, settings)
    row = shipped(system, arguments.discount, arguments.horizon)
    try:
        best = solve(
            system,
            discount=arguments.discount,
            horizon=arguments.horizon,
            tolerance=arguments.tolerance,
            cache=not arguments.no_cache,
        )
    except ValueError as error:
        too_large = isinstance(error, TooLargeError) or system.cached_model.crews_bind
        if row is None or not (too_large or system.fidelity == "none"):
            raise
        why = "It is too large to solve here" if system.fidelity != "none" else "Its wear is hidden"
        lines = [
            label(arguments.id, settings),
            *bracket_lines(row),
            f"{why}: this is the shipped reference.",
        ]
        data = fields(row) | {"id": arguments.id, "cost_rate": None, "caveat": system.caveat}
        return Output("\n".join(filter(None, [*lines, system.caveat])), data)
    data = {"id": arguments.id} | {name: getattr(best, name) for name in FIELDS}
    data["n_joint_states"] = best.n_joint_states if best.n_joint_states < 10**1000 else None
    lines = [
        label(arguments.id, settings),
        f"cost rate  {best.cost_rate:.7g}",
        f"bounds     [{best.lower:.9g}, {best.upper:.9g}]",
        f"states     {best.n_states:,} ({best.method}; {format_count(best.n_joint_states)} joint)",
        f"time       {best.seconds:.3g} s, {best.sweeps} sweeps",
    ]
    if arguments.discount is not None or arguments.horizon:
        data["value"] = best._value_at_start()
        lines.insert(1, f"value      {data['value']:.7g} from the start")
    if not best.exact:
        lines.append("This is the grid's optimum: an approximation for continuous wear.")
        if row:
            lines += ["With continuous wear:", *bracket_lines(row)]
            data["reference"] = fields(row)
    lines += filter(None, [data.setdefault("caveat", system.caveat)])
    data["policy"] = None
    if has_map(system):
        found = policy_map(system, best.policy)
        data["policy"] = found._asdict()
        lines += ["", map_text(found)]
    return Output("\n".join(lines), data)
