"""Figures of Olde Keizer (2016), chapter 6."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cbm_baselines import ThresholdPolicy, best_threshold, evaluate, solve
from cbm_baselines.papers.load_sharing import ignoring_load_sharing
from cbm_envs.registry import make_system
from cbm_experiments.reproduce.finding import Finding, compare, same

SOURCE = "Load sharing: Olde Keizer (2016), chapter 6"
SHARING = (0.0, 0.5, 1.0, 1.5)
# By set-up cost and number of components: the table, then a figure per degree of load sharing.
Table = dict[tuple[int, int], tuple[Any, ...]]
OPTIMA: Table = {
    (4, 2): ("6.1", 3.42, 2.33, 1.60, 1.10),
    (4, 3): ("6.2", 3.42, 2.33, 1.45, 0.84),
    (8, 2): ("6.4", 4.29, 3.02, 2.09, 1.46),
    (8, 3): ("6.4", 4.29, 2.94, 1.72, 1.01),
}
THRESHOLDS: Table = {
    (4, 2): ("6.3", 3.77, 2.52, 1.69, 1.16),
    (4, 3): ("6.3", 4.89, 2.80, 1.60, 0.92),
    (8, 2): ("6.5", 5.15, 3.40, 2.34, 1.62),
    (8, 3): ("6.5", 6.52, 3.84, 2.24, 1.31),
}
IGNORING: Table = {
    (4, 2): ("6.6", 3.42, 2.35, 1.64, 1.16),
    (4, 3): ("6.6", 3.42, 2.35, 1.64, 1.15),
    (8, 2): ("6.6", 4.29, 3.03, 2.17, 1.58),
    (8, 3): ("6.6", 4.29, 3.03, 2.18, 1.56),
}
SIMULATED = "The paper simulated this; ours is exact."
# A line per level of component 1, a word per level of component 2, a digit per level of component
# 3. The digit is the three replace bits, component 1 being the highest.
FIGURE_6_3 = {
    1.0: """
        000010 000010 000000 000030 220333 000033
        000010 000010 000000 000030 220333 000033
        000000 000000 000000 000000 000033 000033
        000050 000050 000000 000070 660777 000077
        440555 440555 000055 660777 666777 666777
        000055 000055 000055 000077 666777 666777
    """,
    1.5: """
        000010 000010 000010 000030 222333 000033
        000010 000010 000010 000030 222333 000033
        000010 000010 000000 000000 220033 000033
        000050 000050 000000 000000 660077 000077
        444555 444555 440055 660077 666777 666777
        000055 000055 000055 000077 666777 666777
    """,
}


def findings() -> Iterator[Finding]:
    for (setup, n), optima in OPTIMA.items():
        for j, sharing in enumerate(SHARING, 1):
            case = {"n_components": n, "setup_cost": setup, "load_sharing": sharing}
            system = make_system("cbm/LoadSharing-v0", case)
            what = f"N={n}, set-up {setup}, c={sharing}"
            best = solve(system, tolerance=1e-9)
            yield compare(f"Table {optima[0]}: optimum, {what}", optima[j], best.cost_rate, 0.01)
            rule = best_threshold(system)
            level = 3 if (setup, n, sharing) == (4, 2, 0) else 4
            yield same(
                f"Table {THRESHOLDS[setup, n][0]}: best threshold, {what}", level, rule.preventive
            )
            for name, printed, policy in (
                ("its cost", THRESHOLDS[setup, n], rule),
                ("ignoring load sharing", IGNORING[setup, n], ignoring_load_sharing(system)),
            ):
                rate = evaluate(system, policy, solution=best).cost_rate
                yield compare(
                    f"Table {printed[0]}: {name}, {what}", printed[j], rate, 0.02, SIMULATED
                )
    for sharing, cost in zip(SHARING[1:], (2.72, 1.96, 1.41), strict=True):
        system = make_system("cbm/LoadSharing-v0", {"load_sharing": sharing})
        rate = evaluate(system, ThresholdPolicy(3)).cost_rate
        yield compare(f"Section 6.4.4: threshold 3, c={sharing}", cost, rate, 0.02, SIMULATED)
    for sharing, text in FIGURE_6_3.items():
        system = make_system("cbm/LoadSharing-v0", {"n_components": 3, "load_sharing": sharing})
        actions = np.array(list("".join(text.split())), int)[:, None] >> np.array([2, 1, 0]) & 1
        states = np.indices((6, 6, 6)).reshape(3, -1).T
        optimal = int((solve(system, tolerance=1e-10).regret(states, actions) < 1e-7).sum())
        yield same(f"Figure 6.3: states whose printed action is optimal, c={sharing}", 216, optimal)
