"""`cbm diagnose`: explain a policy's gap, in a table and a figure."""

import importlib.util
import pkgutil
from argparse import Namespace
from pathlib import Path
from typing import Any

from cbm_baselines import Diagnosis, diagnose
from cbm_baselines.dp.objective import Objective
from cbm_baselines.evaluation.scoring import check_options
from cbm_envs.adapters.single import MaintenanceEnv
from cbm_envs.interface import System
from cbm_envs.registry import make_system
from cbm_envs.runtime.extras import require_extra
from cbm_envs.runtime.files import require_writable
from cbm_experiments.commands import Output
from cbm_experiments.parameters import label, parse_settings, printable
from cbm_experiments.policies import find_policy, is_agent_file
from cbm_experiments.tables import to_json

DEFAULT_FIGURE = Path("runs/diagnosis.png")
ENCODINGS = ("float_observations", "flat_actions", "context")


def run(arguments: Namespace) -> Output:
    settings = parse_settings(arguments.settings)
    encoding = {name: value for name, value in settings.items() if name in ENCODINGS}
    system = make_system(arguments.id, {x: settings[x] for x in settings if x not in encoding})
    env = MaintenanceEnv(system, **encoding)
    # Finding the policy may take a while, so everything else is checked first.
    Objective.checked(system, arguments.discount, None)
    steps, seed = check_options(arguments.steps, arguments.seed, True)
    figure = _figure_path(arguments.out)
    name, policy = _find(system, arguments.policy)
    found = diagnose(
        env, policy, discount=arguments.discount, top=arguments.top, steps=steps, seed=seed
    )
    closing_line = 'For a figure, run: pip install ".[plots]"'
    if figure:
        _draw(found, figure)
        closing_line = f"The figure is in {figure}"
    title = f"{label(arguments.id, settings)}, policy: {printable(name)}"
    fields = {key: value for key, value in vars(found).items() if not key.startswith("_")}
    data = {"id": arguments.id, "policy": name, **fields, "figure": figure and str(figure)}
    return Output(f"{title}\n{found}\n\n{closing_line}", to_json(data, null=True))


def _figure_path(out: Path | None) -> Path | None:
    """None if there is no Matplotlib, and no figure was asked for."""
    if out is None and not importlib.util.find_spec("matplotlib"):
        return None
    require_extra("plots", "matplotlib")
    path = out or DEFAULT_FIGURE
    if path.suffix.lower() != ".png":
        raise ValueError(f"--out must name a .png file, got {path}")
    require_writable(path)
    return path


def _find(system: System, wanted: str) -> tuple[str, Any]:
    if ":" not in wanted or is_agent_file(wanted):
        return find_policy(system, wanted, ["module:name"])
    try:
        return wanted, pkgutil.resolve_name(wanted)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(f"--policy {wanted} cannot be imported: {error}") from None


def _draw(found: Diagnosis, path: Path) -> None:
    from matplotlib.figure import Figure

    from cbm_experiments.reports.drawing import save

    save(found.plot(Figure()), path)
