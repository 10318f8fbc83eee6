"""The solver beside its peers, the last release, and the machine's peaks."""

from typing import Any

from cbm_experiments.reports.drawing import panels, styled
from cbm_experiments.tables import Table, markdown
from tools.manual.measured import Measured, rows_under

LEVELS = 6  # of each component of a mixed fleet


def solver_sections(rows: dict[str, Measured]) -> dict[str, str]:
    peers, releases = rows_under("peers: ", rows), rows_under("release: ", rows)
    return {
        "peers": f"{markdown(*_peers(peers))}\n\n{_agreement(peers)}",
        "release": markdown(*Table.of(_beside_release(*item) for item in releases.items())),
        "roofline": markdown(*Table.of(_roofline(*item) for item in rows["roofline"].items())),
    }


def _peers(peers: dict[str, Measured]) -> Table:
    sizes = list(peers["cbm-envs"])
    return Table(
        ["solver", "method, at four components", *(f"{LEVELS ** int(n):,} states" for n in sizes)],
        [
            [
                name,
                row["4"]["method"],
                *(f"{row[n]['seconds']:.3g}" if n in row else "" for n in sizes),
            ]
            for name, row in peers.items()
        ],
    )


def _agreement(peers: dict[str, Measured]) -> str:
    ours = peers["cbm-envs"]
    ratios = (
        x["cost_rate"] / ours[n]["cost_rate"] for row in peers.values() for n, x in row.items()
    )
    return (
        f"Their average costs agree with ours to a relative {max(abs(x - 1) for x in ratios):.0e}."
    )


def _beside_release(name: str, row: Measured) -> dict[str, str]:
    before, now = row["before"], row["now"]
    return {
        "system": name + " (stand-in data)" * ("Tubes" in name),
        "seconds": f"{before['seconds']:.3g} / {now['seconds']:.3g}",
        "times faster": f"{before['seconds'] / now['seconds']:.1f}",
        "MB added": f"{before['added_bytes'] / 1e6:,.0f} / {now['added_bytes'] / 1e6:,.0f}",
    }


def _roofline(precision: str, row: Measured) -> dict[str, str]:
    def share(name: str) -> str:
        own, peak = row[name], row[f"peak_{name}"]
        return f"{own / 1e9:.0f} of {peak / 1e9:.0f} ({own / peak:.0%})"

    return {
        "precision": precision,
        "milliseconds": f"{1e3 * row['seconds']:.0f}",
        "GFLOP/s": share("arithmetic"),
        "GB/s": share("traffic"),
    }


@styled
def peers_figure(rows: dict[str, Measured]) -> Any:
    figure, (ax,) = panels(1, 1, height=3.0)
    peers = rows_under("peers: ", rows)
    for name, row in peers.items():
        states, seconds = zip(
            *((LEVELS ** int(n), x["seconds"]) for n, x in row.items()), strict=True
        )
        ax.plot(states, seconds, "o-" if "cbm-envs" in name else "s--", markersize=4, label=name)
    ax.set(xscale="log", yscale="log", xlabel="states (components)", ylabel="seconds to solve")
    sizes = [int(n) for n in peers["cbm-envs"]]
    ax.set_xticks([LEVELS**n for n in sizes], [f"{LEVELS**n:,} ({n})" for n in sizes])
    ax.yaxis.set_major_formatter(lambda y, _: f"{y:g}")
    ax.minorticks_off()
    figure.legend(loc="outside right center", frameon=False)
    return figure
