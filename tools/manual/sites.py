"""The tables of the page about many sites."""

from typing import Any

from cbm_experiments.reports.scaling import group_by_series
from cbm_experiments.studies.runs import Run
from cbm_experiments.tables import Table, markdown, percent
from tools.manual.measured import Measured, rows_under
from tools.manual.proven_gaps import SITE_SERIES, gap_table


def site_sections(rows: dict[str, Measured], runs: list[Run]) -> dict[str, str]:
    brackets = map(_bracket, rows_under("sites: bracket", rows).values())
    series = group_by_series(runs)
    tables = {
        "site_brackets": Table.of(brackets),
        "site_scores": Table.of(_score(*item) for item in rows["sites: scores"].items()),
        "site_scaling": Table.of(_scaling(*item) for item in rows["sites: scaling"].items()),
        "site_agents": gap_table(size for name in SITE_SERIES for size in series[name]),
    }
    return {name: markdown(*table) for name, table in tables.items()}


def _bracket(row: Measured) -> dict[str, Any]:
    lower = row["lower"]
    return {
        **{name: row[name] for name in ("sites", "crews", "instance")},
        "demand": f"{row['demand']:.1f}",
        "price": f"{row['price']:.3g}",
        "width": f"{percent(row['upper'] / lower - 1)} ± {percent(row['error'] / lower)}",
        "without look-ahead": percent(row["plain_index"] / lower - 1),
        "seconds": f"{row['seconds']:.0f}",
    }


def _score(name: str, row: Measured) -> dict[str, Any]:
    return {
        "policy": name,
        "gap to the bound": percent(row["gap"]),
        "95% interval of the cost": f"± {percent(row['error'])}",
        "without the control variate": f"± {percent(row['plain_error'])}",
        "seconds": f"{row['seconds']:.0f}",
    }


def _scaling(n_sites: str, row: Measured) -> dict[str, Any]:
    return {
        "sites": f"{int(n_sites):,}",
        "milliseconds to build": f"{1e3 * row['build']:.1f}",
        "nanoseconds per step": f"{1e9 * row['step']:.0f}",
        "kilobytes": f"{row['bytes'] / 1e3:.0f}",
    }
