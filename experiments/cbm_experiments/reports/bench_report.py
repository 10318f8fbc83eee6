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
    if run.reference_bounds is None:  # each instance has its own
        return ""
    lower, upper, exact, error = run.reference_bounds
    if exact:
        return ""
    if upper == math.inf:
        return ": it has no model, so there is no optimum and no gap"
    bound = f"the optimum is at least {lower:.7g}, and " if lower > -math.inf else ""
    margin = f" +-{error:.2g}" if error else ""
    return f": {bound}the best known policy costs {upper:.7g}{margin}"


def _cells(row: Row) -> dict[str, str]:
    score, gap, taken = row.score, row.gap, row.run.steps_taken
    steps = f"{taken:,} steps" if taken else "steps not counted"
    training = f"{steps}, {row.run.train_seconds:.0f} s" if row.agent else ""
    if row.run.instances:
        median, worst = map(percent, row.median_and_worst)
        gaps = {"mean gap": str(gap), "median": median, "worst": worst}
        how = {"score": score.method, "against": score.reference, "training": training}
        return {"policy": row.title} | gaps | how
    costs = {
        "policy": row.title,
        **({} if score.value is None else {"total cost": f"{score.value:.7g}"}),
        "cost rate": f"{score.cost_rate:.7g}",
    }
    if score.reference == "none":
        low, high = score.interval
        return costs | {"95% interval": f"{low:.6g} to {high:.6g}", "training": training}
    return costs | {
        "gap": str(gap),
        **({} if gap.solved else {"to best known": percent(gap.value)}),
        "excess": f"{score.excess:.4g}",
        "score": "exact" if score.exact else f"{score.method}, +-{row.half_width:.2g}",
        "against": score.reference,
        "training": training,
    }
