"""One printed figure beside ours. A verdict is always worked out, never stated."""

from typing import Any, NamedTuple

AGREES, KNOWN, UNEXPLAINED = "agrees", "differs, known", "DIFFERS"
NO_DATA = "cannot be recomputed"


class Finding(NamedTuple):
    figure: str
    printed: str
    computed: str
    verdict: str
    reason: str = ""


def _judge(agrees: bool, known: str) -> tuple[str, str]:
    return (AGREES, "") if agrees else (KNOWN if known else UNEXPLAINED, known)


def compare(
    figure: str, printed: float, computed: float, within: float, note: str = "", known: str = ""
) -> Finding:
    """`known` explains a difference beyond `within`; `note` explains a wide `within`."""
    verdict, reason = _judge(abs(printed - computed) <= within, known)
    if verdict == AGREES:
        verdict = f"{AGREES} within {within:.2g}"
    return Finding(figure, f"{printed:g}", f"{computed:.6g}", verdict, reason or note)


def same(figure: str, printed: Any, computed: Any, known: str = "") -> Finding:
    return Finding(figure, str(printed), str(computed), *_judge(printed == computed, known))
