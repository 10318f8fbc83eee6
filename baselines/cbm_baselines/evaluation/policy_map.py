"""What a policy does across two entries of the observation, as a table, text or picture."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.evaluation.policy_adapter import PolicyAdapter
from cbm_baselines.evaluation.stack import lock_of
from cbm_baselines.evaluation.units import (
    carried_out,
    has_beliefs,
    is_maintained,
    scales,
    unit_entries,
)
from cbm_baselines.heuristic_policies.views import has_levels
from cbm_baselines.simulation.rollouts import Schedule
from cbm_envs.interface import FIRST_REPAIR, Array, NoisyModel, RenewalModel, System, system_of
from cbm_envs.parameters import check_list
from cbm_envs.runtime.extras import require_extra

# What is done to the two components, by code: 1 replaces, and 2 is the other kind of action.
PAIRS = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 2), (2, 1), (1, 2))
MARKS = ".FSBfsbxy"  # letters, as numbers stand for intervals
COLOURS = (
    *("#f2f4f7", "#56b4e9", "#e69f00", "#5b3f8c"),
    *("#c5e5f7", "#f7dfa8", "#b9a7d6", "#d55e00", "#009e73"),
)
MAX_CELLS = 250_000
BELIEFS_PER_LEVEL = 10  # cells from one level to the next
VISITS, MOST_STEPS = 16_000, 2_000  # that choose a slice: in all, and in one run
CANDIDATES = 4  # the most active components, among which a pair is chosen


class PolicyMap(NamedTuple):
    """`replace[x][y]` indexes `names`. `notes[x][y]` is the interval or setting, if any.

    `caption` gives the levels of any other components, and `step` the levels from cell to cell.
    """

    axes: tuple[str, str]
    names: tuple[str, ...]
    replace: list[list[int]]
    notes: list[list[float]] | None
    caption: str = ""
    step: float = 1


class Slice(NamedTuple):
    """The two components or counters that vary, and a level for each of them all."""

    pair: tuple[int, ...]
    levels: Array


def has_map(env: Any) -> bool:
    """Whether the first two entries of the observation show the policy whole, or nearly so."""
    system = system_of(env)
    model, sizes = system.cached_model, system.cached_simulator.observation_sizes
    listed = (model.deterministic_actions or has_levels(model)) and len(sizes) > 1
    return listed and len(model.components) in (0, 2) and sizes[0] * sizes[1] <= MAX_CELLS


def policy_map(env: Any, policy: Any) -> PolicyMap:
    """Ask `policy` at every pair of values of the first two entries, with all others zero."""
    adapter = _adapter_with_map(env, policy)
    return map_of(adapter, Slice((0, 1), np.zeros(len(scales(adapter.system)), np.int64)))


def _adapter_with_map(env: Any, policy: Any) -> PolicyAdapter:
    adapter = PolicyAdapter(env, policy)
    if why := why_no_map(adapter):
        raise ValueError(f"a policy map needs {why}")
    return adapter


def why_no_map(adapter: PolicyAdapter) -> str:
    """What a map of this policy would need, or "" if it has one."""
    system = adapter.system
    system.cached_model.require("a map of a policy")
    if system.cached_model.sites:
        return "a single site: plot a site's policy on that site's own env"
    sizes = sorted(scale.size for scale in scales(system))
    if len(sizes) < 2 or not len(unit_entries(system)) or sizes[-1] * sizes[-2] > MAX_CELLS:
        return f"two components or counters, and {MAX_CELLS:,} cells at most"
    if has_beliefs(system) and system.cached_model.expect(NoisyModel).observe != "belief":
        return "an env that shows levels or beliefs, not readings"
    if adapter.stepped or adapter.caller.remembers:
        return f"a function of the observation: {adapter.why_inexact}"
    return ""


def choose_slice(adapter: PolicyAdapter, components: Any = None, levels: Any = None) -> Slice:
    """What is not given is chosen so that the policy most often maintains the pair in the slice."""
    sizes = np.array([scale.size for scale in scales(adapter.system)])
    pair = None if components is None else _checked_pair(components, len(sizes))
    given = None if levels is None else _checked_levels(levels, sizes)
    if len(sizes) == 2 or (pair and given is not None):
        return Slice(pair or (0, 1), 0 * sizes if given is None else given)
    seen, maintained = _visits(adapter)
    # Failing that, the components whose levels vary, and the steps in which nothing is done.
    activity = maintained.mean(axis=0) + 1e-6 * seen.std(axis=0) / sizes
    active = sorted(np.argsort(-activity, kind="stable")[:CANDIDATES].tolist())
    found = []
    for two in [pair] if pair else combinations(active, 2):
        others = seen * ~np.isin(np.arange(len(sizes)), two)
        rows, which = np.unique(others, axis=0, return_inverse=True)
        first, second = (np.bincount(which.ravel(), maintained[:, i] + 1e-6) for i in two)
        counts = np.sqrt(first * second)  # so that both components show
        found.append((counts.max(), Slice(two, rows[counts.argmax()])))
    best = max(found, key=lambda pair: pair[0])[1]
    return best if given is None else best._replace(levels=given)


def _checked_pair(components: Any, n: int) -> tuple[int, ...]:
    pair = check_list("components", components, below=n, whole=True)
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(f"components takes two different positions from 0, got {components!r}")
    return pair


def _checked_levels(levels: Any, sizes: Array) -> Array:
    given = np.array(check_list("levels", levels, whole=True))
    if len(given) not in (1, len(sizes)) or (given >= sizes).any():
        raise ValueError(
            f"levels takes one level, or one for each of {len(sizes)} components, up to "
            f"{(sizes - 1).tolist()}; got {levels!r}"
        )
    return np.broadcast_to(given, sizes.shape)


def _visits(adapter: PolicyAdapter) -> tuple[Array, Array]:
    """The levels in a short simulation, and whether each is maintained: both `[step, scale]`."""
    system, own = adapter.system, scales(adapter.system)
    length = int(np.clip(5 * system.cached_model.steps_per_life(), 250, MOST_STEPS))
    levels, maintained = [], []
    for steps in adapter.runs(Schedule(VISITS // length, length), 0):
        shown = steps.observations
        if has_beliefs(system):
            levels.append(shown.reshape(len(shown), len(own), -1).argmax(axis=2))
        else:
            levels.append(shown[:, [scale.entry for scale in own]])
        acts = is_maintained(system, carried_out(system, shown, steps.actions))
        maintained.append(np.broadcast_to(acts, levels[-1].shape))
    return np.vstack(levels), np.vstack(maintained)


def map_of(adapter: PolicyAdapter, where: Slice) -> PolicyMap:
    """What is carried out in each cell of a slice, within any capacity."""
    system, model, own = adapter.system, adapter.system.cached_model, scales(adapter.system)
    fine = BELIEFS_PER_LEVEL if has_beliefs(system) else 1
    shape = [fine * (own[i].size - 1) + 1 for i in where.pair]
    levels = np.tile(where.levels.astype(float), (shape[0] * shape[1], 1))
    levels[:, where.pair] = np.indices(shape).reshape(2, -1).T / fine
    shown = _showing(system, levels)
    with adapter.seeded(0):
        taken = carried_out(system, shown, adapter.act_on_rows(shown))
    first, second = (own[i].name for i in where.pair)
    if model.components:
        level = "expected level" if has_beliefs(system) else "level"
        axes, names = (f"{level} of {first}", f"{level} of {second}"), _names(system)
        options = np.minimum(taken[:, unit_entries(system)[list(where.pair)]], FIRST_REPAIR)
        codes = (options[:, None] == PAIRS).all(axis=2).argmax(axis=1)
        notes = None if model.waits is None else np.array(model.waits, float)[taken[:, -1]]
    else:
        axes, names = (first, second), ("keep", "replace")
        codes, notes = taken[:, 0], model.expect(RenewalModel).probabilities[taken[:, 1], 0]
    grid = None if notes is None else notes.reshape(shape).round(4).tolist()
    step = 1 / fine if fine > 1 else 1
    return PolicyMap(axes, names, codes.reshape(shape).tolist(), grid, _caption(where), step)


def _showing(system: System, levels: Array) -> Array:
    """Observations of `levels`, just seen. A belief is split between the two nearest levels."""
    width, own = len(system.cached_simulator.observation_sizes), scales(system)
    if has_beliefs(system):
        beliefs = np.maximum(1 - abs(levels[..., None] - np.arange(width // len(own))), 0)
        return np.asarray(beliefs.reshape(len(levels), width), np.float32)
    shown = np.zeros((len(levels), width), np.int64)
    shown[:, [scale.entry for scale in own]] = levels
    return shown


def _names(system: System) -> tuple[str, ...]:
    model = system.cached_model
    one, two = ("replace", "repair") if has_levels(model) else ("repair", "inspect")
    names = ["keep", *(f"{x} {which}" for x in (one, two) for which in ("first", "second", "both"))]
    if has_levels(model) and not model.has_repairs:
        return tuple(names[:4])
    return (*names, f"{two} first and {one} second", f"{one} first and {two} second")


def _caption(where: Slice) -> str:
    others = np.delete(where.levels, where.pair).tolist()
    if len(set(others)) < 2:
        return f"others at {others[0]}" if others else ""
    return f"others at {', '.join(map(str, others[:12]))}{', ...' * (len(others) > 12)}"


def map_text(found: PolicyMap) -> str:
    """At most about 26 rows and columns; a cell that keeps shows its note."""
    codes = np.array(found.replace)
    marks = MARKS[: len(found.names)] if len(found.names) > 2 else ".R"
    xs, ys = (sorted({*range(0, n, -(-n // 26)), n - 1}) for n in codes.shape)

    def cell(x: int, y: int) -> str:
        if codes[x, y] or not found.notes:
            return marks[codes[x, y]]
        return np.format_float_positional(found.notes[x][y], 3, fractional=False, trim="-")

    width = 1 + max(3, *(len(cell(x, y)) for x in xs for y in ys))
    lines = [f"{y:>4} |" + "".join(f"{cell(x, y):>{width}}" for x in xs) for y in reversed(ys)]
    # With repairs or inspections there are many marks, so only those in use are explained.
    used = np.unique(codes) if len(marks) > 4 else range(len(marks))
    legend = ", ".join(f"{marks[code]} {found.names[code]}" for code in used)
    if found.notes:
        legend = legend.replace(". keep", "a number: keep, with that interval or reliability level")
    footer = " " * 6 + "".join(f"{x:>{width}}" for x in xs)
    return "\n".join([found.axes[1], *lines, footer, f"{'':6}{found.axes[0]}", legend])


def draw_map(found: PolicyMap, ax: Any, legend: bool = True) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    codes = np.array(found.replace)
    style = {"cmap": ListedColormap(COLOURS), "vmin": -0.5, "vmax": len(COLOURS) - 0.5}
    extent = [found.step * edge for size in codes.shape for edge in (-0.5, size - 0.5)]
    ax.imshow(
        codes.T, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style
    )
    ax.set(xlabel=found.axes[0], ylabel=found.axes[1])
    if not codes.any() and not found.notes:
        ax.text(0.5, 0.5, "keeps both everywhere", ha="center", transform=ax.transAxes)
    if found.caption:
        ax.set_title(found.caption)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    if found.notes and max(codes.shape) <= 14:
        for x, y in np.argwhere(codes == 0):
            ax.text(x, y, f"{found.notes[x][y]:g}", ha="center", va="center", fontsize=6)
    if legend:
        pairs = zip(found.names, COLOURS, strict=False)
        patches = [Patch(facecolor=colour, edgecolor="grey", label=name) for name, colour in pairs]
        ax.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def plot_policy(
    env: Any, policy: Any, ax: Any = None, *, components: Any = None, levels: Any = None
) -> Any:
    """Draw what is done to two components under `policy`, at each pair of their levels.

    Further components stay at fixed levels. By default, a short simulation picks the pair and those
    levels: the slice in which the policy most often maintains the pair. Inspected components have
    just been seen, and a belief is split between the two levels around its mean. On a small grid,
    cells show the inspection interval chosen. Needs the `plots` extra.

    Args:
        env: A cbm environment with at least two components or counters.
        policy: A function of the current observation, in any form that `evaluate` takes.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        components: The positions of the two, counted from 0. The axes' labels count from 1.
        levels: The level of the others: one for all, or one per component, the pair included.

    Returns:
        The axes.

    Raises:
        ValueError: If the env has no such map, the policy has memory, or `components` or `levels`
            is out of range.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import plot_policy, solve
        >>> env = gym.make("cbm/LoadSharing-v0")
        >>> plot_policy(env, solve(env).policy).get_xlabel()
        'level of component 1'
        >>> fleet = gym.make("cbm/Fleet4-v0")
        >>> plot_policy(fleet, solve(fleet).policy, components=(0, 3), levels=2).get_title()
        'others at 2'
    """
    require_extra("plots", "matplotlib")
    with lock_of(env):
        adapter = _adapter_with_map(env, policy)
        found = map_of(adapter, choose_slice(adapter, components, levels))
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
    draw_map(found, ax)
    return ax
