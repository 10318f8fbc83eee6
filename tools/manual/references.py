"""The tables of optima and bounds, from the shipped references."""

import re

from cbm_baselines.references.table import read_rows
from cbm_experiments import brackets
from cbm_experiments.tables import markdown

ON_ITS_OWN_PAGE = "cbm/KOutOfN"
# The papers' cases, whose optima are on the page of reproduced figures.
REPRODUCED = re.compile(r"cbm/(LoadSharing\d-\w+-Setup\d|Series(-Unequal)?(-Setup\d+)?)-v0")


def reference_sections() -> dict[str, str]:
    rows = [row for row in read_rows() if not row.name.startswith(ON_ITS_OWN_PAGE)]
    optima = [
        [brackets.cells(row)[0], f"{(row.lower.value + row.upper.value) / 2:.6g}"]
        for row in rows
        if row.exact and not REPRODUCED.fullmatch(row.name)
    ]
    bounds = [
        [*brackets.cells(row)[:-1], row.lower.method, row.upper.method]
        for row in rows
        if not row.exact
    ]
    return {
        "brackets": markdown([*brackets.HEADER[:-1], "lower bound", "policy"], bounds),
        "optima": markdown(["id", "optimum"], optima),
    }
