"""`cbm reproduce`: recompute the figures that the source papers print."""

from argparse import Namespace
from collections import Counter
from typing import Any

from cbm_envs.runtime.files import require_writable, write_text
from cbm_experiments.commands import Output
from cbm_experiments.reproduce import bridge, geometric, k_out_of_n, load_sharing, series, tubes
from cbm_experiments.reproduce.finding import UNEXPLAINED
from cbm_experiments.tables import markdown, table

HEADER = ["figure", "printed", "computed", "verdict", "predicted", "note"]
INTRODUCTION = (
    "# The published figures, recomputed\n\n"
    "`cbm reproduce --out docs/reproduction.md` writes this page. Where a source and a correct "
    "calculation disagree, the project keeps the calculation. A difference counts as known only "
    "while ours is the value that its explanation predicts."
)


def run(arguments: Namespace) -> Output:
    if arguments.out:
        require_writable(arguments.out)
    text, page, data = [], [], list[dict[str, Any]]()
    for source in (load_sharing, series, geometric, tubes, bridge, k_out_of_n):
        found = list(source.findings())
        data += [{"source": source.SOURCE} | finding._asdict() for finding in found]
        reasons = list(dict.fromkeys(finding.reason for finding in found if finding.reason))
        rows = [[*x[:-1], reasons.index(x.reason) + 1 if x.reason else ""] for x in found]
        notes = "\n".join(f"{i}. {reason}" for i, reason in enumerate(reasons, 1))
        text += [source.SOURCE, table(HEADER, rows), notes]
        page += [f"## {source.SOURCE}", markdown(HEADER, rows), notes]
    counts = Counter(row["verdict"].split(" within")[0] for row in data)
    totals = f"{len(data)} figures. " + "; ".join(f"{k}: {n}" for k, n in counts.items()) + "."
    if arguments.out:
        write_text(arguments.out, "\n\n".join([INTRODUCTION, totals, *page]) + "\n")
    return Output("\n\n".join([*text, totals]), data, int(UNEXPLAINED in counts))
