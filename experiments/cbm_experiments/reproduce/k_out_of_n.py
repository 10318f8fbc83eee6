"""Figures of Bhustali, Morato, Papakonstantinou and Andriotis, from their repositories."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from cbm_baselines import reference
from cbm_baselines.dp.objective import Objective
from cbm_baselines.heuristic_policies.belief_policies import hidden_model
from cbm_baselines.papers.k_out_of_n import inspect_and_repair
from cbm_baselines.simulation.belief_rollouts import simulate_on_beliefs
from cbm_envs.registry import make_system
from cbm_experiments.reproduce.finding import AGREES, UNEXPLAINED, Finding, compare

SOURCE = "k-out-of-n: Bhustali, Morato, Papakonstantinou and Andriotis (2026)"
DISCOUNT, EVALUATED = 0.8, Objective(0.8, 20)
STEPS = 300_000
THEIR_ERROR = 0.003  # of a simulated figure, at 95%
SIMULATED = "Both are simulated, and may differ by 1.5 times their joint 95% interval."
OVERLAP = "Both brackets hold the optimum, so they must overlap."


class Published(NamedTuple):
    """SARSOP's bounds are for an infinite horizon. The other discounted costs are for 20 steps."""

    lower: float
    upper: float
    heuristic: float
    settings: tuple[int, int, int]
    nothing: float
    learnt: float  # the best of all their learners


PUBLISHED = {
    "1of2": Published(53.3987, 53.7203, 56.19, (1, 1, 2), 156.60, 52.91),
    "2of2": Published(193.398, 193.466, 218.99, (1, 2, 1), 487.12, 190.57),
    "1of3": Published(40.4709, 46.7027, 57.88, (2, 1, 2), 180.00, 46.12),
    "2of3": Published(127.23, 145.059, 160.31, (1, 2, 2), 551.32, 143.71),
    "3of3": Published(410.911, 424.166, 492.84, (1, 3, 1), 1136.45, 418.66),
    "1of4": Published(28.5191, 34.7065, 46.88, (4, 1, 1), 111.12, 33.95),
    "2of4": Published(81.2397, 102.426, 120.68, (2, 2, 2), 320.40, 101.82),
    "3of4": Published(203.119, 233.279, 252.04, (1, 3, 2), 615.92, 231.87),
    "4of4": Published(510.539, 560.997, 612.73, (1, 4, 1), 1019.64, 553.18),
    "1of4-Setup4": Published(43.6696, 51.8249, 70.19, (3, 1, 1), 222.23, 50.81),
    "2of4-Setup4": Published(113.191, 141.758, 159.32, (1, 2, 2), 640.79, 141.70),
    "3of4-Setup4": Published(272.843, 309.061, 358.51, (1, 4, 2), 1231.83, 309.16),
    "4of4-Setup4": Published(727.363, 755.521, 913.03, (1, 4, 1), 2039.27, 746.64),
}


def findings() -> Iterator[Finding]:
    for name, printed in PUBLISHED.items():
        system = make_system(f"cbm/KOutOfN-{name}-v0")
        model = hidden_model(system)
        # Without readings every run is the same, so this one is exact.
        idle = simulate_on_beliefs(model, EVALUATED, lambda known: 0 * known.actions, 0, seed=0)
        yield compare(f"{name}: doing nothing", printed.nothing, idle.mean, 0.01)
        rule = inspect_and_repair(system, *printed.settings).rule
        cost = simulate_on_beliefs(model, EVALUATED, rule, STEPS, seed=0)
        within = 1.5 * math.hypot(cost.error, THEIR_ERROR * printed.heuristic)
        figure = f"{name}: heuristic {printed.settings}"
        yield compare(figure, printed.heuristic, cost.mean, within, SIMULATED)
        ours = reference(system, DISCOUNT)
        overlap = max(ours.lower, printed.lower) <= min(ours.upper, printed.upper)
        yield Finding(
            f"{name}: SARSOP's bracket",
            f"{printed.lower:g} to {printed.upper:g}",
            f"{ours.lower:.6g} to {ours.upper:.6g}",
            AGREES if overlap else UNEXPLAINED,
            reason=OVERLAP,
        )
