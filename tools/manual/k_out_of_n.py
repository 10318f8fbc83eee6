"""The tables and the picture of the page about the k-out-of-n POMDP."""

from itertools import product
from typing import Any

import numpy as np

from cbm_baselines import reference
from cbm_baselines.references import shipped
from cbm_envs.registry import SCALING_SERIES, make_system
from cbm_experiments.reproduce.k_out_of_n import DISCOUNT, EVALUATED, PUBLISHED
from cbm_experiments.tables import markdown, percent

ACTIONS = {"nothing": "#e4e7eb", "repair": "#e69f00", "inspect": "#56b4e9"}
OTHER = (0.4, 0.5, 0.1)  # about the belief after two steps of doing nothing
CELLS = 200


def pomdp_sections() -> dict[str, str]:
    discounted, others = [], []
    for name, printed in PUBLISHED.items():
        env_id = f"cbm/KOutOfN-{name}-v0"
        theirs = percent(1 - printed.lower / printed.upper)
        discounted.append([name, theirs, _bounds(env_id, DISCOUNT)[1]])
        twenty_steps = _bounds(env_id, *EVALUATED)
        others.append([name, f"{printed.learnt:.2f}", *twenty_steps, *_bounds(env_id, None)])
    larger = [
        [x[4:-3], *_bounds(x, DISCOUNT), *_bounds(x, *EVALUATED), *_bounds(x, None)]
        for x in SCALING_SERIES["k-out-of-n"][1:]
    ]
    both = ["20 steps", "width", "average cost", "width"]
    return {
        "beside_sarsop": markdown(["setting", "SARSOP's width", "our width"], discounted),
        "beside_learners": markdown(["setting", "best published agent", *both], others),
        "noisy_scaling": markdown(["id", "discount 0.8", "width", *both], larger),
    }


def _bounds(env_id: str, discount: float | None, horizon: int | None = None) -> tuple[str, str]:
    """The shipped bounds, rounded outwards, and their relative width."""
    row = shipped(make_system(env_id), discount, horizon)
    assert row is not None
    lower, upper, error = row.lower.value, row.upper.value, row.upper.error
    digits = 1 if error else 3
    outwards = np.floor(lower * 10**digits), np.ceil(upper * 10**digits)
    ends = " to ".join(f"{end / 10**digits:.{digits}f}" for end in outwards)
    return ends + f" ± {error:g}" * bool(error), percent(1 - lower / upper)


def policy_figure() -> Any:
    """What is done to each of two components over its beliefs, at one belief about the other."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    from cbm_experiments.reports.drawing import panels

    failed, damaged = (np.indices((CELLS, CELLS)) + 0.5) / CELLS
    inside = damaged + failed < 1
    own = np.stack([1 - damaged - failed, damaged, failed], axis=-1)[inside]
    figure, axes = panels(4, 4, width=2.2, height=2.3)
    pair = [own, np.broadcast_to(OTHER, own.shape)]
    for ax, (k, i) in zip(axes, product((1, 2), range(2)), strict=True):
        policy = reference(make_system(f"cbm/KOutOfN-{k}of2-v0"), DISCOUNT).policy
        actions = np.full(inside.shape, np.nan)
        actions[inside] = policy(np.hstack(pair[::-1] if i else pair))[:, i]
        style = {"cmap": ListedColormap(list(ACTIONS.values())), "vmin": -0.5, "vmax": 2.5}
        ax.imshow(actions, origin="lower", extent=(0, 1, 0, 1), interpolation="nearest", **style)
        ax.set(xlabel="P(damaged)", ylabel="P(failed)", xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        ax.set_title(f"{k} of 2 must work\ncomponent {i + 1}", fontsize=9)
        ax.spines[["top", "right"]].set_visible(False)
    patches = [Patch(facecolor=colour, label=name) for name, colour in ACTIONS.items()]
    figure.legend(handles=patches, loc="outside upper center", ncols=3, frameon=False)
    return figure
