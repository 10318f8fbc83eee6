"""Figures of Hontelez and Wijnmalen (1993), under the paper's own transitions."""

from collections.abc import Iterator

from cbm_baselines.papers.bridge import decompose
from cbm_envs.registry import make_system
from cbm_experiments.reproduce.finding import Finding, Known, compare, explain, same

SOURCE = "Bridge: Hontelez and Wijnmalen (1993)"
NAMES = ("cost", "cycle", "lifetime", "inspections", "failure probability", "availability")
# Per table and type: the inspection limits of the first three classes, then the figures of NAMES.
TABLES = {
    2: (
        ([[11], [8], [2]], (1173, 23.5, 23.5, 7.0, 2.32e-6, 1)),
        ([[15], [12], [7]], (567, 27.0, 27.0, 2.5, 1.01e-3, 1)),
    ),
    3: (
        ([[11, 10, 9], [8, 7, 6], [2, 1, 1]], (1072, 38.0, 38.0, 22.6, 2.93e-7, 1)),
        ([[15, 14, 13], [12, 11, 10], [7, 6, 5]], (539, 26.7, 26.6, 2.7, 6.75e-4, 0.996)),
    ),
}
DRIFT = (
    "Ours is the first round, which gives the printed limits; the prediction is that round by a "
    "separate calculation. The paper's transitions put the depth back to the middle of its class "
    "at every inspection, so looking more often slows the ageing. These figures are sensitive to "
    "that, and further rounds drift past the printed ones."
)
TAIL = (
    "This is a far tail of the normal distribution. The prediction is a separate calculation from "
    "the paper's inputs; the cause of the 4% is not known."
)
ROUNDED = (
    "The printed 99.6% is 26.6 / 26.7. The printed failure probability, with a failure hidden for "
    "15 years at most in a cycle of 26.7, leaves far less downtime."
)
ROUNDS = (
    "Three rounds change the limits, and we also count the one that finds no change. Our last "
    "limits for type 2 are not the printed ones, which are those of our first round."
)
# By table, type and figure. The tests hold the separate calculation.
DIFFERENCES = {
    (2, 1, "failure probability"): Known(TAIL, 2.216e-6, 5e-10),
    (3, 1, "cycle"): Known(DRIFT, 35.657, 0.001),
    (3, 1, "lifetime"): Known(DRIFT, 35.657, 0.001),
    (3, 1, "inspections"): Known(DRIFT, 19.970, 0.001),
    (3, 1, "failure probability"): Known(DRIFT, 4.324e-7, 1e-10),
    (3, 2, "inspections"): Known(DRIFT, 2.810, 0.001),
    (3, 2, "failure probability"): Known(DRIFT, 4.778e-4, 1e-7),
    (3, 2, "availability"): Known(ROUNDED, 1, 6.75e-4 * 15 / 26.7),
}


def findings() -> Iterator[Finding]:
    system = make_system("cbm/Bridge-Published-v0")
    last, passed = decompose(system), []
    for table, types in TABLES.items():
        result = decompose(system, max_rounds=table - 2)
        for kind, (limits, figures) in enumerate(types):
            where, ours = f"Table {table}, type {kind + 1}", result.limits[kind]
            yield same(f"{where}: repair limits", [4, 4, 4], (ours.repair + 1).tolist())
            inspect = ours.inspect[:3, : len(limits[0])].tolist()
            yield same(f"{where}: inspection limits", limits, inspect)
            columns = NAMES, figures, result.indicators[kind], last.indicators[kind]
            for name, printed, value, later in zip(*columns, strict=True):
                if known := DIFFERENCES.get((table, kind + 1, name)):
                    yield explain(f"{where}: {name}", printed, value, known)
                    if known.reason == DRIFT:
                        passed.append(min(value, later) < printed < max(value, later))
                else:
                    within = printed * (0.001 if name == "availability" else 0.01)
                    yield compare(f"{where}: {name}", printed, value, within)
    between = "Table 3: figures that drift, and lie between our first and last rounds"
    yield same(between, len(passed), sum(passed), DRIFT)
    yield explain("Section 4: rounds until the strategy repeats", 3, last.rounds, Known(ROUNDS, 4))
