"""The `<!-- generated: name -->` sections of the docs. Running this package rewrites them."""

import json
import re
import textwrap
from typing import Any

from cbm_envs.registry import latest_id
from cbm_experiments.reports.scaling import load
from tools import ROOT
from tools.api import SYSTEMS
from tools.manual.generalisation import generalisation_sections
from tools.manual.k_out_of_n import pomdp_sections
from tools.manual.performance import performance_sections
from tools.manual.references import reference_sections
from tools.manual.results import result_sections
from tools.manual.sites import site_sections
from tools.manual.solver import solver_sections
from tools.manual.systems import system_page

RESULTS = ROOT / "experiments" / "results"
WIDTH = 100
# No line may break within code, or before what Markdown would take for the start of a block.
UNBREAKABLE = re.compile(r"`[^`]*`| (?=[-+*>#=]|\d+[.)](?: |$))")


def read_measurements() -> dict[str, Any]:
    return dict(json.loads((RESULTS / "performance.json").read_text()))


def sections() -> dict[str, str]:
    """The text of every generated section, by name."""
    found = {name: system_page(latest_id(name)) for name in SYSTEMS}
    measured, runs = read_measurements(), load(RESULTS / "study")
    found |= performance_sections(measured) | solver_sections(measured["rows"])
    found |= result_sections(runs) | site_sections(measured["rows"], runs)
    found |= generalisation_sections(measured["rows"], runs)
    found |= reference_sections() | pomdp_sections()
    return {name: "\n".join(map(wrapped, text.split("\n"))) for name, text in found.items()}


def wrapped(line: str) -> str:
    """A paragraph or an item of a list, broken into lines. Tables and the like stay whole."""
    if line.startswith(("|", "#", "![")):
        return line
    glued = UNBREAKABLE.sub(lambda found: found[0].replace(" ", "\0"), line)
    indent = "  " if line.startswith("- ") else ""
    text = textwrap.fill(
        glued, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return text.replace("\0", " ")


def filled(text: str, known: dict[str, str]) -> str:
    """A page with each generated section replaced by its text in `known`."""
    pattern = r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda m: f"{m[1]}{known[m[2]]}\n{m[3]}", text, flags=re.S)
