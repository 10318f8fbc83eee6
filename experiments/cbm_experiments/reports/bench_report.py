"""What `cbm bench` prints."""

import math

from cbm_experiments.reports.rows import Row, by_system
from cbm_experiments.studies.runs import Run
from cbm_experiments.tables import Table, percent, table


def tables(rows: list[Row]) -> str:
    """A table of scores for each system."""
    return "\n".join(
        f"{system}{_bracket(own[0].run)}\n{table(*Table.of(map(_cells, own)))}\n"
        for system, own in by_system(rows).items()
    )


def _bracket(run: Run) -> str:
    assert run.reference_bounds is not None
    lower, upper, exact, error = run.reference_bounds
    if exact:
        return ""
    bound = f"the optimum is at least {lower:.7g}, and " if lower > -math.inf else ""
    margin = f" +-{error:.2g}" if error else ""
    return f": {bound}the best known policy costs {upper:.7g}{margin}"


def _cells(row: Row) -> dict[str, str]:
    score, gap, taken = row.score, row.gap, row.run.steps_taken
    steps = f"{taken:,} steps" if taken else "steps not counted"
    return {
        "policy": row.title,
        "cost rate": f"{score.cost_rate:.7g}",
        "gap": str(gap),
        **({} if gap.solved else {"to best known": percent(gap.value)}),
        "excess": f"{score.excess:.4g}",
        "score": "exact" if score.exact else f"{score.method}, +-{row.half_width:.2g}",
        "against": score.reference,
        "training": f"{steps}, {row.run.train_seconds:.0f} s" if row.agent else "",
    }
