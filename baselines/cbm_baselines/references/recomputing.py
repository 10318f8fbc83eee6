"""Computing the rows of a table of references, and checking the shipped ones."""

import decimal
import hashlib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from cbm_baselines.bounds.direct import rests_on_unproven_symmetry
from cbm_baselines.bounds.methods import find_bound
from cbm_baselines.bounds.pomdp.bracket import bracket_of
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.solver import solve
from cbm_baselines.heuristic_policies.belief_policies import is_hidden
from cbm_baselines.references.best_known import MEASURING_SEED, best_known, measuring_steps
from cbm_baselines.references.lookup import policy_of
from cbm_baselines.references.measuring import measure
from cbm_baselines.references.network import Network
from cbm_baselines.references.solvable import is_solvable
from cbm_baselines.references.storage import store_policy
from cbm_baselines.references.table import FOLDER, SOLVED, End, Row, class_name, upper_end
from cbm_envs.interface import System
from cbm_envs.registry import make_system

# With another BLAS, the search for Lagrange multipliers takes another path, and ends this far off.
BOUND_TOLERANCE = 5e-4
LONGEST_STEM = 80  # characters of a file's name

Trainer = Callable[[System, int], Network]  # trains for a number of steps


class Recipe(NamedTuple):
    """How to compute a row: its problem, and an effort for each end, or None to solve it."""

    name: str
    system: str
    parameters: dict[str, Any]
    discount: float | None
    efforts: tuple[float, float] | None
    horizon: int | None = None
    agent_steps: int | None = None

    @classmethod
    def of_row(cls, row: Row) -> "Recipe":
        efforts = None if row.exact else (row.lower.effort or 1.0, row.upper.effort or 1.0)
        return cls(*row[:4], efforts, row.horizon, row.upper.agent_steps)

    @classmethod
    def of_id(
        cls, name: str, env_id: str, settings: dict[str, Any], discount: float | None
    ) -> "Recipe":
        system = make_system(env_id, settings)
        system.cached_model.require("a table of references")
        discount = Objective.checked(system, discount, None).discount
        parameters = dict(gym.spec(env_id.rpartition(":")[2]).kwargs) | settings
        del parameters["system"]
        efforts = None if system.fidelity == "exact" and is_solvable(system) else (1.0, 1.0)
        return cls(name, class_name(type(system)), parameters, discount, efforts)

    def build(self) -> System:
        kind: Any = gym.envs.registration.load_env_creator(self.system)
        system: System = kind.create(**self.parameters)
        return system


def compute_row(recipe: Recipe, folder: Path, old: Row | None, train: Trainer) -> Row:
    """Compute a row, and store its policy in `folder` if that is of a kind that can be stored.

    An end of the `old` row at the same effort is kept, and so is a clearly better policy.
    """
    system, discount = recipe.build(), recipe.discount
    if recipe.horizon:
        return _to_horizon(recipe)
    if recipe.efforts is None:
        return Row(*recipe[:4], *_solved(system, discount))
    lower_effort, upper_effort = recipe.efforts
    kept = old.lower if old and old.lower.effort == lower_effort else None
    lower = kept or _bound(system, discount, lower_effort)
    if old and (old.upper.effort, old.upper.agent_steps) == (upper_effort, recipe.agent_steps):
        return Row(*recipe[:4], lower, upper_end(lower, old.upper))
    trained = train(system, recipe.agent_steps) if recipe.agent_steps else None
    name, policy, cost = best_known(system, discount, upper_effort, trained)
    if old and old.upper.value + old.upper.error < cost.value - cost.error:
        return Row(*recipe[:4], lower, upper_end(lower, old.upper))
    value, error = _rounded(cost.value, 7, up=True), _rounded(cost.error, 2, up=True)
    upper = upper_end(lower, End(value, name, upper_effort, error, None, recipe.agent_steps))
    if store_policy(policy, folder / (file := file_name(recipe.name, discount))):
        upper = upper._replace(file=file)
    return Row(*recipe[:4], lower, upper)


def file_name(name: str, discount: float | None) -> str:
    """A short, unique name for a row's policy. All but those of our bare ids end in a digest."""
    whole = name if discount is None else f"{name} {discount}"
    stem = re.sub(r"[^\w.]+", "-", whole.removeprefix("cbm/"), flags=re.ASCII)
    if not re.fullmatch(r"cbm/[\w-]+", name, re.ASCII) or len(stem) > LONGEST_STEM:
        stem = f"{stem[:LONGEST_STEM]}-{hashlib.sha256(ascii(whole).encode()).hexdigest()[:16]}"
    return f"{stem}.npz"


def check_row(row: Row, folder: Path = FOLDER) -> list[str]:
    """The row's faults, found by computing its bound again and running its policy on a new seed."""
    crossed = ["the lower end is above the upper end"] * (row.lower.value > row.upper.value)
    return _faults(row, folder) + crossed


def _faults(row: Row, folder: Path) -> list[str]:
    system, lower, upper = Recipe.of_row(row).build(), row.lower, row.upper
    if row.horizon:
        again = _to_horizon(Recipe.of_row(row)).upper
        slack = BOUND_TOLERANCE * abs(upper.value) + 2 * upper.error
        faults = [] if again.value <= upper.value + slack else [f"the policy costs {again.value}"]
        return _bound_faults(system, row) + faults
    if row.exact:
        least, most = (end.value for end in _solved(system, row.discount))
        agrees = lower.value <= most and least <= upper.value
        return [] if agrees else [f"the optimum lies in [{least}, {most}]"]
    faults = _bound_faults(system, row)
    steps = measuring_steps(system, upper.effort or 1.0)
    cost = measure(system, policy_of(system, row, folder), row.discount, steps, MEASURING_SEED + 1)
    slack = 1e-6 * _size(system, row)
    if abs(cost.value - upper.value) > 2 * math.hypot(cost.error, upper.error) + slack:
        faults.append(f"the policy costs {cost.value:.7g} ± {cost.error:.2g}")
    return faults


def _bound_faults(system: System, row: Row) -> list[str]:
    """Any bound that is as high confirms the row's, so a search that ends short is doubled."""
    needed = row.lower.value - BOUND_TOLERANCE * _size(system, row)
    first = row.lower.effort or 1.0
    for effort in (first, 2 * first):
        if row.horizon:
            bound = bracket_of(system, Objective(row.discount, row.horizon), effort).lower
        else:
            bound = find_bound(system, row.discount, effort).value
        if bound >= needed:
            return []
    return [f"the bound is only {bound:.6g}"]


def _size(system: System, row: Row) -> float:
    """The upper end without any constant benefit."""
    return abs(row.upper.value - system.offset * Objective(row.discount, row.horizon).length)


def _to_horizon(recipe: Recipe) -> Row:
    """Only scores use such a row, so it has no policy."""
    system = recipe.build()
    if not (recipe.efforts and is_hidden(system)):
        raise ValueError("only a system with noisy inspections has rows for a horizon")
    objective = Objective.checked(system, recipe.discount, recipe.horizon)
    below, above = (bracket_of(system, objective, effort) for effort in recipe.efforts)
    lower = End(_rounded(below.lower, 6, up=False), below.lower_method, recipe.efforts[0])
    value, error = _rounded(above.upper, 7, up=True), _rounded(above.upper_error, 2, up=True)
    upper = End(value, above.upper_method, recipe.efforts[1], error)
    return Row(*recipe[:4], lower, upper_end(lower, upper), recipe.horizon)


def _solved(system: System, discount: float | None) -> tuple[End, End]:
    """The optimum, rounded outwards. A solve in the solver's cache is resumed."""
    if system.fidelity != "exact":
        raise ValueError("only a system that simulates its own model can be solved")
    if rests_on_unproven_symmetry(system.cached_model):
        raise ValueError("a shared cost is not proven symmetric, so neither is this optimum")
    best, length = solve(system, discount=discount), Objective(discount).length
    lower = End(_rounded(best.lower * length, 10, up=False), SOLVED)
    return lower, End(_rounded(best.upper * length, 10, up=True), SOLVED)


def _bound(system: System, discount: float | None, effort: float) -> End:
    found = find_bound(system, discount, effort)
    return End(_rounded(found.value, 6, up=False), found.method, effort)


def _rounded(number: float, digits: int, up: bool) -> float:
    context = decimal.Context(digits, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return float(context.create_decimal(number))
