"""The tables of the performance page, from the benchmark's stored rows."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from cbm_experiments.tables import Table, markdown, percent
from tools.manual.measured import Measured, rows_under

Cells = dict[str, Any]  # by heading


def performance_sections(document: dict[str, Any]) -> dict[str, str]:
    rows = document["rows"]

    def each(prefix: str, cells: Callable[[str, Measured], Cells]) -> list[Cells]:
        return [cells(*item) for item in rows_under(prefix, rows).items()]

    tables = {
        "solves": Table.of(each("solve: ", _solve)),
        "stepping": _stepping(rows["step: single"], rows["step: batched"]),
        "sizes": _sizes(rows["step: by size"]),
        "stepping_options": _with_options(rows["step: with options"]),
        "start": Table(["command", "seconds"], [[k, f"{x:.2f}"] for k, x in rows["start"].items()]),
        "estimators": Table.of(each("estimate: ", _estimator)),
        "bounds": Table.of(each("bound: ", _bound)),
        "grid": Table.of(each("grid: ", _grid)),
    }
    sections = {name: markdown(*table) for name, table in tables.items()}
    return sections | {
        "hardware": machines_text(document["machines"]),
        "ratings": _ratings(Table.of(each("ratings: ", _coverage)), rows["fit: a million ratings"]),
        "jax_speed": _jax_speed([rows["jax: default sizes"], rows["jax: larger"]]),
        "suite_scoring": _suite_scoring(rows["suite: scoring"]),
    }


def machines_text(machines: dict[str, str]) -> str:
    """The machine of most rows, then the rows that were measured on others."""
    usual, *others = (machine for machine, _ in Counter(machines.values()).most_common())
    sentences = [f"Measured on {usual}."]
    for other in others:
        names = ", ".join(f"`{name}`" for name, machine in machines.items() if machine == other)
        sentences.append(f"For {names}: {other}.")
    return " ".join(sentences)


def _jax_speed(rows: list[Measured]) -> str:
    """Each row has a CartPole of its own, measured in the same rounds. The first is shown."""
    cells: dict[str, Cells] = {}
    for envs in (row["envs"] for row in rows):
        for name, own in envs.items():
            found = {
                "env": name,
                "JAX": f"{own['jax']:,.0f}",
                "times JAX's CartPole": f"{own['jax'] / envs['CartPole-v1']['jax']:.2f}",
                "NumPy batch": f"{own['numpy']:,.0f}",
                "seconds of JAX's first call": f"{own['first_call']:.1f}",
            }
            cells.setdefault(name, found)
    return f"{markdown(*Table.of(list(cells.values())))}\n\nWith JAX {rows[0]['jax']}."


def _suite_scoring(row: Measured) -> str:
    seconds = row["seconds"]
    slowest = max(seconds, key=seconds.get)
    return (
        f"One worker scores all {row['runs']} runs in {sum(seconds.values()):.0f} seconds. "
        f"{slowest} takes longest, at {seconds[slowest]:.0f}."
    )


def _coverage(name: str, row: Measured) -> Cells:
    def shares(each: list[float]) -> str:
        return f"{sum(each) / len(each):.1%} ({min(each):.1%} to {max(each):.1%})"

    return {
        "chain": name,
        "data sets": row["seeds"],
        "probabilities other than 0 and 1": shares(row["transition"]),
        "mean times at a level": shares(row["sojourn_time"]),
    }


def _ratings(coverage: Table, large: Measured) -> str:
    return (
        f"{markdown(*coverage)}\n\nOn {large['rows']:,} dated ratings of ten levels, the whole "
        f"command takes {large['cpu_seconds']:.0f} CPU-seconds and "
        f"{large['peak_bytes'] / 1e6:,.0f} MB at its peak."
    )


def _solve(name: str, row: Measured) -> Cells:
    sizes = row["peak_bytes"], row["added_bytes"], row["estimated_bytes"]
    return {
        "system": name + " (stand-in data)" * ("Tubes" in name),
        "states": f"{row['n_states']:,}",
        "optimum": f"{(row['lower'] + row['upper']) / 2:.6g}",
        "sweeps": row["sweeps"],
        "seconds": f"{row['seconds']:.3g}",
        "bytes/state": f"{row['added_bytes'] / row['n_states']:.0f}" * (row["n_states"] > 10**6),
        "MB: peak / added / estimate": " / ".join(f"{size / 1e6:,.0f}" for size in sizes),
    }


def _stepping(single: Measured, batched: Measured) -> Table:
    def speed(name: str, row: Measured) -> list[str]:
        return [f"{row[name]:,.0f}", f"{row[name] / row['CartPole']:.2f}"]

    return Table(
        ["env", "one env", "times CartPole", "1,024 envs", "times CartPole"],
        [[name, *speed(name, single), *speed(name, batched)] for name in single],
    )


def _sizes(by_size: Measured) -> Table:
    rows = [[name, *(f"{x:.0f}" for x in row.values())] for name, row in by_size.items()]
    return Table(["env", "10", "100", "1,000"], rows)


def _with_options(by_size: Measured) -> Table:
    options = ["capacity", "repair", "both"]
    rows = [
        [n, row["limit"], f"{row['neither']:,.0f}"]
        + [f"{row[name] / row['neither']:.2f}" for name in options]
        for n, row in by_size.items()
    ]
    headings = ["components", "capacity", "steps per second with neither"]
    return Table([*headings, "with the capacity", "with a repair", "with both"], rows)


def _estimator(name: str, row: Measured) -> Cells:
    own, plain = row[row["method"]], row["simulation"]
    return {
        "system": name,
        "policy": row["policy"],
        "gap": percent(row["gap"]),
        "method": row["method"],
        "its coverage": f"{own['covered']} of {row['seeds']}",
        "simulation's coverage": f"{plain['covered']} of {row['seeds']}",
        "variance reduction factor": f"{plain['variance'] / own['variance']:,.0f}",
    }


def _bound(name: str, row: Measured) -> Cells:
    return {
        "system": name + " (stand-in data)" * ("Tubes" in name),
        "lower bound": f"{row['bound']:.6g}",
        "optimum": f"{row['optimum']:.6g}",
        "shortfall": percent((row["optimum"] - row["bound"]) / (row["optimum"] - row["offset"])),
    }


def _grid(step: str, row: Measured) -> Cells:
    return {
        "grid_step": step,
        "states": f"{row['n_states']:,}",
        "average-cost optimum": f"{row['average']:.3f}",
        "1826-day optimum": f"{row['horizon']:.3f}",
        "its policy on continuous wear (95%)": "{:.2f} to {:.2f}".format(*row["continuous"]),
    }
