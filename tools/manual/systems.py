"""A system's page of the manual, from its docstring."""

import dataclasses
import inspect
import re
from typing import Any

from cbm_envs.registry import make_system

ITEM = re.compile(r"\n(?=(?:Observation|Action|Parts of the cost):)")


def system_page(env_id: str) -> str:
    """The docstring as Markdown, with each parameter's default and a line per paragraph."""
    system = make_system(env_id)
    text, listing = re.split(r"\n(?=Parameters)", inspect.getdoc(system) or "")
    introduction, *items = ITEM.split(text)
    paragraphs = [_unwrapped(part) for part in introduction.strip().split("\n\n")]
    bullets = []
    for item in items:
        name, description = _unwrapped(item).split(": ", 1)
        if name == "Parts of the cost":
            bullets.append("- **Reward:** minus the cost.")
        bullets.append(f"- **{name}:** {description}")
    heading, listing = listing.split(":\n", 1)
    values = {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}
    rows = ["| Name | Default | Meaning |", "|---|---|---|"]
    for key, meaning in re.findall(r"^    (\w+): (.*(?:\n        .*)*)", listing, re.M):
        meaning = re.sub(r"^\*", r"\\*", _unwrapped(meaning))
        rows.append(f"| `{key}` | {_default(values.get(key))} | {meaning} |")
    heading = _unwrapped(heading).replace("(*", "(\\*") + ":"
    return "\n\n".join([*paragraphs, "\n".join(bullets), heading, "\n".join(rows)])


def _unwrapped(text: str) -> str:
    return " ".join(text.split())


def _default(value: Any) -> str:
    if isinstance(value, tuple):
        items = [_default(item) for item in value]
        return "" if len(items) > 2 or type(value[0]) is tuple else ", ".join(dict.fromkeys(items))
    return f"{value:g}" if isinstance(value, int | float) else value if type(value) is str else ""
