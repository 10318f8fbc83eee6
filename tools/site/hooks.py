"""MkDocs hooks. The site keeps the repository's layout, so one link serves in both.

Formulas become MathML during the build, so a reader needs no scripts and no network.
"""

import html
import re

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

from tools import ROOT, api, markdown_pages

LINK = re.compile(r"\]\(([^)#:]+)[)#]")
# As pymdownx.arithmatex marks a formula: \(inline\) in a span, or \[displayed\] in a div.
FORMULA = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.S)
# Entries of a system's `Args` that `gym.make` turns into other arguments of the class.
MAKE_ONLY = re.compile(r"^    (instance|model_file): (.*\n(?:        .*\n)*)", re.M)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages, the files that they link to, and the API reference."""
    paths = set(markdown_pages())
    for page in markdown_pages():
        targets = LINK.findall(page.read_text("utf-8"))
        paths |= {(page.parent / target).resolve() for target in targets}
    for path in sorted(path for path in paths if path.is_file()):
        uri = path.relative_to(ROOT).as_posix()
        files.append(File(uri, str(ROOT), config.site_dir, config.use_directory_urls))
    for name, members in api.pages().items():
        text = "\n\n".join(f"::: {member}" for member in members)
        files.append(File.generated(config, f"docs/api/{name}.md", content=text))
    return files


def on_page_content(content: str, **_: object) -> str:
    def rendered(found: re.Match[str]) -> str:
        return found[1] + mathml(html.unescape(found[3]), found[2] == "div") + found[4]

    return FORMULA.sub(rendered, content)


def mathml(latex: str, displayed: bool) -> str:
    spaced = latex.replace(r"\tag{", r"\qquad\tag{")  # an equation's number stands apart
    result = convert(spaced, display="block" if displayed else "inline")
    # The converter passes a command that it does not know through as text.
    if unknown := re.search(r"\\[A-Za-z]+", result):
        raise PluginError(f"cannot render {unknown[0]} in the formula {latex}")
    return result


class AdaptDocstrings(griffe.Extension):
    """Rewrite the source's conventions as mkdocstrings expects them."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if not obj.docstring:
            return
        # Only the plural heading is rendered as a doctest.
        text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
        text = api.SYSTEM_ITEM.sub("\n\n", text)
        if obj.path.startswith("cbm_envs.systems.") and (entries := MAKE_ONLY.findall(text)):
            note = "\n".join(f"    `{name}`: {meaning}" for name, meaning in entries)
            text = f"{MAKE_ONLY.sub('', text)}\n\nNote: `gym.make` also takes\n{note}"
        obj.docstring.value = text
