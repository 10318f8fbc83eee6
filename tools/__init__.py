"""The maintainers' tools. They run from a checkout, and are not in the wheel."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def markdown_pages() -> list[Path]:
    return [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
