"""A document as a list of blocks, written out as Markdown or as one self-contained HTML page."""

import base64
import html
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from matplotlib.figure import Figure
from tabulate import tabulate

from cbm_experiments.reports.drawing import render
from cbm_experiments.tables import Table, escape_markdown, markdown

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
       max-width: 80rem; margin: 2rem auto; padding: 0 1rem }
p { max-width: 50rem } img { max-width: 100%; height: auto } div { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: left; border-bottom: 1px solid #dde1e6;
         white-space: nowrap } th { border-bottom: 2px solid #1c2430 }
"""
BLOCK_MARK = re.compile(r"^(\d+(?=[.)] )|(?=[-+#]))(.)")  # would start a list or a heading


class Heading(NamedTuple):
    level: int
    text: str


class Picture(NamedTuple):
    """A figure to draw. One with a `name` is also written as a file, which the Markdown shows."""

    draw: Callable[[], Figure]
    caption: str
    name: str | None = None


Block = Heading | Table | Picture | str  # text is a paragraph


def as_markdown(content: Iterable[Block]) -> str:
    parts = []
    for block in content:
        if isinstance(block, Heading):
            text = re.sub(r"#$", r"\\#", escape_markdown(block.text))
            parts.append(f"{'#' * block.level} {text}")
        elif isinstance(block, Table):
            parts.append(markdown(*block))
        elif isinstance(block, str):
            parts.append(BLOCK_MARK.sub(r"\1\\\2", escape_markdown(block)))
        elif block.name:
            parts.append(f"![{block.caption}]({block.name}.png)")
    return "\n\n".join(parts)


def as_html(title: str, content: Iterable[Block]) -> str:
    top = (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{html.escape(title)}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{STYLE}</style>'
    )
    return "\n".join([top, *map(_element, content), "</html>\n"])


def _element(block: Block) -> str:
    def tag(name: str, text: str) -> str:
        return f"<{name}>{html.escape(text)}</{name}>"

    if isinstance(block, Heading):
        return tag(f"h{block.level}", block.text)
    if isinstance(block, Table):
        table = tabulate(block.rows, block.header, "html", disable_numparse=True, stralign=None)
        return f"<div>{table}</div>"
    if isinstance(block, str):
        return tag("p", block)
    image = base64.b64encode(render(block.draw(), "svg")).decode()
    source = f'src="data:image/svg+xml;base64,{image}"'
    return f'{tag("h4", block.caption)}<img alt="{html.escape(block.caption)}" {source}>'
