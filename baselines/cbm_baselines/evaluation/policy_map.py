"""What a policy does across two entries of the observation, as a table, text or picture."""

from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.evaluation.policy_adapter import PolicyAdapter
from cbm_envs.interface import RenewalModel, system_of
from cbm_envs.runtime.extras import require_extra

NAMES = ("keep", "replace first", "replace second", "replace both")
COLOURS = ("#f2f4f7", "#56b4e9", "#e69f00", "#5b3f8c")
MAX_CELLS = 250_000


class PolicyMap(NamedTuple):
    """`replace[x][y]` indexes `names`. `notes[x][y]` is the interval or setting, if any."""

    axes: tuple[str, str]
    names: tuple[str, ...]
    replace: list[list[int]]
    notes: list[list[float]] | None


def has_map(env: Any) -> bool:
    """Whether the first two entries of the observation show the policy whole, or nearly so."""
    system = system_of(env)
    model, sizes = system.cached_model, system.cached_simulator.observation_sizes
    listed = model.deterministic_actions and not system.cached_simulator.scalar
    return listed and len(model.components) in (0, 2) and sizes[0] * sizes[1] <= MAX_CELLS


def policy_map(env: Any, policy: Any) -> PolicyMap:
    """Ask `policy` at every pair of values of the first two entries, with all others zero."""
    system = system_of(env)
    model, simulator = system.cached_model, system.cached_simulator
    sizes = simulator.observation_sizes
    if model.components and not model.deterministic_actions:
        raise ValueError("a policy map shows replacements by level, not repairs and inspections")
    if simulator.scalar or len(model.components) == 1 or sizes[0] * sizes[1] > MAX_CELLS:
        raise ValueError(
            f"a policy map needs two components or counters, and {MAX_CELLS:,} cells at most"
        )
    shown = np.zeros((sizes[0] * sizes[1], len(sizes)), np.int64)
    shown[:, :2] = np.indices(sizes[:2].tolist()).reshape(2, -1).T
    adapter = PolicyAdapter(env, policy)
    if adapter.stepped:
        raise ValueError(f"a policy map needs a function of the observation: {adapter.why_inexact}")
    actions = adapter.act_on_rows(shown).astype(np.int64)
    # Show what happens: forced bits are on and void ones off.
    can = simulator.masks(shown)
    bits = [(actions[:, j] & can[:, 2 * j + 1]) | ~can[:, 2 * j] for j in (0, 1)]
    if isinstance(model, RenewalModel):
        names: tuple[str, ...]
        axes, names = (model.names[0], model.names[1]), ("keep", "replace")
        codes, notes = bits[0], model.probabilities[actions[:, 1], 0]
    else:
        axes, names = ("level of component 1", "level of component 2"), NAMES
        codes = bits[0] + 2 * bits[1]
        notes = None if model.waits is None else np.array(model.waits, float)[actions[:, -1]]
    grid = None if notes is None else notes.reshape(sizes[:2]).round(4).tolist()
    return PolicyMap(axes, names, codes.reshape(sizes[:2]).tolist(), grid)


def map_text(found: PolicyMap) -> str:
    """At most about 26 rows and columns; a cell that keeps shows its note."""
    codes = np.array(found.replace)
    marks = ".FSB" if len(found.names) == 4 else ".R"  # letters, as numbers stand for intervals
    xs, ys = (sorted({*range(0, n, -(-n // 26)), n - 1}) for n in codes.shape)

    def cell(x: int, y: int) -> str:
        if codes[x, y] or not found.notes:
            return marks[codes[x, y]]
        return np.format_float_positional(found.notes[x][y], 3, fractional=False, trim="-")

    width = 1 + max(3, *(len(cell(x, y)) for x in xs for y in ys))
    lines = [f"{y:>4} |" + "".join(f"{cell(x, y):>{width}}" for x in xs) for y in reversed(ys)]
    legend = ", ".join(f"{mark} {name}" for mark, name in zip(marks, found.names, strict=True))
    if found.notes:
        legend = legend.replace(". keep", "a number: keep, with that interval or reliability level")
    footer = " " * 6 + "".join(f"{x:>{width}}" for x in xs)
    return "\n".join([found.axes[1], *lines, footer, f"{'':6}{found.axes[0]}", legend])


def draw_map(found: PolicyMap, ax: Any, legend: bool = True) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    codes = np.array(found.replace)
    style = {"cmap": ListedColormap(COLOURS), "vmin": -0.5, "vmax": 3.5}
    ax.imshow(codes.T, origin="lower", aspect="auto", interpolation="nearest", **style)
    ax.set(xlabel=found.axes[0], ylabel=found.axes[1])
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    if found.notes and max(codes.shape) <= 14:
        for x, y in np.argwhere(codes == 0):
            ax.text(x, y, f"{found.notes[x][y]:g}", ha="center", va="center", fontsize=6)
    if legend:
        pairs = zip(found.names, COLOURS, strict=False)
        patches = [Patch(facecolor=colour, edgecolor="grey", label=name) for name, colour in pairs]
        ax.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def plot_policy(env: Any, policy: Any, ax: Any = None) -> Any:
    """Draw which components `policy` replaces at each pair of levels.

    Further components are taken to be new, and inspected ones to have just been seen. On a small
    grid, cells show the inspection interval chosen. Needs the `plots` extra.

    Args:
        env: A cbm environment with at least two components or counters, whose levels are in view.
        policy: A function of the current observation, in any form that `evaluate` takes.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the env has no such map, or the policy has memory.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import plot_policy, solve
        >>> env = gym.make("cbm/LoadSharing-v0")
        >>> plot_policy(env, solve(env).policy).get_xlabel()
        'level of component 1'
    """
    require_extra("plots", "matplotlib")
    found = policy_map(env, policy)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
    draw_map(found, ax)
    return ax
