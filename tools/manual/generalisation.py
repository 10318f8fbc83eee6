"""The tables and the picture of the page about generalisation."""

from typing import Any

from cbm_experiments.tables import Table, markdown
from tools.manual.measured import Measured


def generalisation_sections(rows: dict[str, Measured]) -> dict[str, str]:
    speeds = Table.of(_speed(*item) for item in rows["instances: stepping"].items())
    seconds = rows["instances: scoring"]["seconds"]
    return {
        "instance_speed": markdown(*speeds),
        "instance_scoring": (
            f"A threshold policy on the 100 test instances of four components takes {seconds:.0f} "
            "seconds, solving them included."
        ),
    }


def _speed(name: str, row: Measured) -> dict[str, Any]:
    return {
        "family": name,
        "steps per second, between resets": f"{row['drawn']:,.0f}",
        "times a batch of one instance": f"{row['drawn'] / row['one']:.2f}",
        "milliseconds per reset of a copy": f"{1e3 * row['reset']:.1f}",
    }
