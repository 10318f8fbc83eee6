"""What all figures share: their style, a grid of panels, and saving."""

import io
import math
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from cbm_envs.runtime.files import atomic_file

DPI, MOST_PIXELS = 110, 25e6  # a figure of thousands of rows is drawn more coarsely

styled = mpl.rc_context(
    {
        "text.parse_math": False,  # names come from users, and are text even with dollar signs
        "font.size": 9,
        "axes.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "svg.hashsalt": "cbm",
    }
)


@styled
def render(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    dpi = min(DPI, math.sqrt(MOST_PIXELS / figure.get_size_inches().prod()))
    figure.savefig(image, format=kind, dpi=dpi, metadata={"Date": None} if kind == "svg" else {})
    return image.getvalue()


def save(figure: Figure, path: Path) -> None:
    with atomic_file(path) as file:
        file.write(render(figure, "png"))


def panels(n: int, columns: int, width: float = 3.3, height: float = 2.7) -> tuple[Figure, Any]:
    columns = min(n, columns)
    rows = math.ceil(n / columns)
    figure = Figure(figsize=(max(6.5, width * columns), height * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(n)]
