"""Figures of Rasmekomen and Parlikad (2016). None can be recomputed without the plant's data."""

from collections.abc import Iterator

from cbm_baselines.papers.tubes import TubesRule, anneal, full_search, ignoring_interaction
from cbm_baselines.papers.tubes_objective import Objective
from cbm_envs.interface import system_of
from cbm_envs.registry import make_system
from cbm_envs.systems.tubes import Tubes
from cbm_experiments.reproduce.finding import NO_DATA, Finding

SOURCE = "Tubes: Rasmekomen and Parlikad (2016)"
WHY = (
    "The interaction curves and the loss are published only as pictures, and the data is "
    "confidential. Ours come from stand-ins, sized to give about -114 for the safety limits."
)


def findings() -> Iterator[Finding]:
    system = system_of(make_system("cbm/Tubes-v0"), Tubes)
    objective = Objective(system)
    annealed = anneal(system)
    for name, rule, thresholds, cost in (
        ("Section 5.5: safety limits", TubesRule(system, system.safety_limit), (140, 110), -114),
        ("Section 5.5: best thresholds, by annealing", annealed, (127, 105), -124),
        ("The same by full search", full_search(system, step=2), (127, 105), -124),
        ("Section 5.6: ignoring the interaction", ignoring_interaction(system), (120, 100), -117),
    ):
        ours = tuple(map(int, rule.thresholds)), objective([*rule.thresholds, 1.0])
        computed = "{}, {:.1f} a day (stand-in, simulated)".format(*ours)
        yield Finding(name, f"{thresholds}, {cost} a day", computed, NO_DATA, reason=WHY)
