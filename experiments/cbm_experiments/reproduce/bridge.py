"""Figures of Hontelez and Wijnmalen (1993), under the paper's own transitions."""

from collections.abc import Iterator

from cbm_baselines.papers.bridge import decompose
from cbm_envs.registry import make_system
from cbm_experiments.reproduce.finding import Finding, compare, same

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
    "Ours is the first round, which gives the printed limits. The paper's transitions put the "
    "depth back to the middle of its class at every inspection, so looking more often slows the "
    "ageing; these figures are sensitive to that, and further rounds drift away."
)
TAIL = "This is a far tail of the normal distribution; the cause of the 4% is not known."
ROUNDED = "The printed 99.6% is 26.6 / 26.7, which its failure probability is too small to explain."


def findings() -> Iterator[Finding]:
    system = make_system("cbm/Bridge-Published-v0")
    for table, types in TABLES.items():
        result = decompose(system, max_rounds=table - 2)
        for kind, (limits, figures) in enumerate(types):
            where, ours = f"Table {table}, type {kind + 1}", result.limits[kind]
            yield same(f"{where}: repair limits", [4, 4, 4], (ours.repair + 1).tolist())
            inspect = ours.inspect[:3, : len(limits[0])].tolist()
            yield same(f"{where}: inspection limits", limits, inspect)
            for name, printed, value in zip(NAMES, figures, result.indicators[kind], strict=True):
                known = DRIFT if table == 3 else TAIL * (name == "failure probability")
                if (table, name) == (3, "availability"):
                    known = ROUNDED
                within = printed * (0.001 if name == "availability" else 0.01)
                yield compare(f"{where}: {name}", printed, value, within, known=known)
    yield same("Section 4: rounds until the strategy repeats", 3, decompose(system).rounds, DRIFT)
