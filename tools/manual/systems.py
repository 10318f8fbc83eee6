"""A system's page of the manual, from its docstring."""

import re
from typing import Any

from cbm_envs.registry import make_system
from tools.api import SYSTEM_ITEM, parse_docstring

PER_ITEM = re.compile(r" One or one per (\w+)\.")


def system_page(env_id: str) -> str:
    """The description and `Args` as Markdown, with each default, and a line per paragraph."""
    system = make_system(env_id)
    sections = {section.kind.value: section.value for section in parse_docstring(type(system))}
    introduction, *items = SYSTEM_ITEM.split(sections["text"])
    paragraphs = [_unwrapped(part) for part in introduction.strip().split("\n\n")]
    bullets = []
    for item in items:
        name, description = _unwrapped(item).split(": ", 1)
        if name == "Parts of the cost":
            bullets.append("- **Reward:** minus the cost.")
        bullets.append(f"- **{name}:** {description}")
    meanings = {entry.name: _unwrapped(entry.description) for entry in sections["parameters"]}
    rows = ["| Parameter | Default | Meaning |", "|---|---|---|"]
    for name, meaning in meanings.items():
        meaning, starred = PER_ITEM.subn("", meaning)
        star = "\\*" * starred
        rows.append(f"| `{name}`{star} | {_default(getattr(system, name, None))} | {meaning} |")
    blocks = [*paragraphs, "\n".join(bullets), "\n".join(rows)]
    if per := PER_ITEM.search(" ".join(meanings.values())):
        blocks.append(f"\\* One value, or one per {per[1]}.")
    return "\n\n".join(blocks)


def _unwrapped(text: str) -> str:
    return " ".join(text.split())


def _default(value: Any) -> str:
    """A default that is short enough for a cell. The docstring describes the others."""
    if isinstance(value, tuple):
        if len(value) > 2 or isinstance(value[0], tuple):
            return ""
        return ", ".join(dict.fromkeys(map(_default, value)))
    if isinstance(value, int | float):
        return f"{value:g}"
    return value if isinstance(value, str) else ""
