"""`cbm references`: recompute or check the table of optima and of bounds on them."""

import json
import warnings
from argparse import Namespace
from typing import Any

from cbm_agents import train
from cbm_baselines import LongestIntervalWarning
from cbm_baselines.references.network import Network
from cbm_baselines.references.recomputing import Recipe, check_row, compute_row
from cbm_baselines.references.table import Row, read_rows, write_rows
from cbm_envs.interface import System
from cbm_envs.parameters import check_number
from cbm_envs.registry import make_system, registered_ids
from cbm_envs.runtime.files import require_writable
from cbm_experiments.brackets import HEADER, cells, fields
from cbm_experiments.commands import Output
from cbm_experiments.parameters import label, parse_settings
from cbm_experiments.tables import table

Key = tuple[str, float | None]
AGENT_SEED = 100  # which no study reports


def run(arguments: Namespace) -> Output:
    shipped = {(row.name, row.discount): row for row in read_rows()}
    recipes = _recipes(arguments, shipped)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LongestIntervalWarning)
        return _check(recipes, shipped) if arguments.check else _compute(recipes, arguments)


def _recipes(arguments: Namespace, shipped: dict[Key, Row]) -> dict[Key, Recipe]:
    """How to compute the row that is asked for, or else every shipped row and built-in id."""
    recipes = {key: Recipe.of_row(row) for key, row in shipped.items()}
    efforts = arguments.effort, arguments.policy_effort
    given = arguments.solve or arguments.agent_steps or efforts != (None, None)
    if given and arguments.check:
        raise ValueError("--check repeats the efforts that the table names, and takes no others")
    if arguments.id is None:
        if given or (arguments.discount, arguments.horizon) != (None, None):
            raise ValueError(
                "--discount, --horizon, --effort, --policy-effort, --agent-steps and --solve "
                "need an id"
            )
        ids = [
            x for x in registered_ids() if type(make_system(x)).__module__.startswith("cbm_envs.")
        ]
        return {(x, None): Recipe.of_id(x, x, {}, None) for x in ids} | recipes
    settings = parse_settings(arguments.settings)
    name, horizon = label(arguments.id, settings), arguments.horizon
    if horizon is not None:
        name += f" --horizon {check_number('--horizon', horizon, at_least=1, whole=True)}"
    key = name, arguments.discount
    recipe = recipes.get(key) or Recipe.of_id(name, arguments.id, settings, arguments.discount)
    recipe = recipe._replace(horizon=horizon)
    if arguments.agent_steps and (arguments.solve or horizon or recipe.discount):
        raise ValueError("--agent-steps is for a bracket on the average cost")
    if arguments.solve or not given:
        return {key: recipe._replace(efforts=None, agent_steps=None) if arguments.solve else recipe}
    lower, upper = (
        old if new is None else check_number(name, new, above=0)
        for name, new, old in zip(
            ("--effort", "--policy-effort"), efforts, recipe.efforts or (1.0, 1.0), strict=True
        )
    )
    agent_steps = arguments.agent_steps or recipe.agent_steps
    return {key: recipe._replace(efforts=(lower, upper), agent_steps=agent_steps)}


def _compute(recipes: dict[Key, Recipe], arguments: Namespace) -> Output:
    """Write each row as soon as it is computed. A stored row with the same recipe is reused."""
    require_writable(arguments.out, folder=True)
    for recipe in recipes.values():
        try:
            json.dumps(recipe.parameters)
        except TypeError as error:
            raise ValueError(
                f"a table cannot hold the parameters of {recipe.name}: {error}"
            ) from None
    order = {env_id: i for i, env_id in enumerate(registered_ids())}

    def stored() -> dict[Key, Row]:
        return {(row.name, row.discount): row for row in read_rows(arguments.out)}

    def place(row: Row) -> tuple[int, str, float]:
        return order.get(row.name.split()[0], len(order)), row.name, row.discount or 0

    for key, recipe in recipes.items():
        old = stored().get(key)
        if old is None or Recipe.of_row(old) != recipe:
            print(f"working out {recipe.name}", flush=True)
            same = old is not None and Recipe.of_row(old)[:4] == recipe[:4]
            row = compute_row(recipe, arguments.out, old if same else None, _train)
            write_rows(sorted((stored() | {key: row}).values(), key=place), arguments.out)
    rows = [row for key, row in stored().items() if key in recipes]
    return Output(table(HEADER, map(cells, rows)), [fields(row) for row in rows])


def _train(system: System, steps: int) -> Network:
    return Network(train(system, "scalable", steps=steps, seed=AGENT_SEED).to_arrays())


def _check(recipes: dict[Key, Recipe], shipped: dict[Key, Row]) -> Output:
    found: list[dict[str, Any]] = []
    for key in recipes:
        print(f"checking {key[0]}", flush=True)
        faults = check_row(shipped[key]) if key in shipped else ["the table has no such row"]
        found.append({"id": key[0], "discount": key[1], "faults": faults})
    lines = [[x["id"], x["discount"] or "", "; ".join(x["faults"]) or "confirmed"] for x in found]
    return Output(
        table(["id", "discount", "result"], lines), found, any(x["faults"] for x in found)
    )
