"""What `cbm bench` prints."""

from cbm_experiments.reports.rows import Row, by_system
from cbm_experiments.tables import Table, percent, table

PRIVILEGE = (
    "structured is told the effect and price of actions and may restart the simulator anywhere; "
    "ppo and dqn are model-free."
)


def tables(rows: list[Row]) -> str:
    """One for each system."""
    return "\n".join(
        f"{system}\n{table(*Table.of(map(_cells, own)))}\n"
        for system, own in by_system(rows).items()
    )


def notes(rows: list[Row]) -> list[str]:
    """What must be said wherever these rows are shown."""
    found = [row.run.caveat for row in rows if row.run.caveat]
    found += [PRIVILEGE for row in rows if row.agent == "structured"]
    return list(dict.fromkeys(found))


def _cells(row: Row) -> dict[str, str]:
    score = row.score
    return {
        "policy": row.title,
        "cost rate": f"{score.cost_rate:.7g}",
        "gap": percent(score.gap),
        "excess": f"{score.excess:.4g}",
        "score": "exact" if score.exact else f"{score.method}, +-{row.half_width:.2g}",
        "against": score.reference,
        "training": f"{row.steps:,} steps, {row.run.train_seconds:.0f} s" if row.agent else "",
    }
