"""One printed figure beside ours. A verdict is always worked out, never stated."""

from typing import Any, NamedTuple

AGREES, KNOWN, UNEXPLAINED = "agrees", "differs, known", "DIFFERS"
NO_DATA = "cannot be recomputed"


class Finding(NamedTuple):
    figure: str
    printed: str
    computed: str
    verdict: str
    predicted: str = ""
    reason: str = ""


class Known(NamedTuple):
    """Why ours should differ from the printed figure, and what it should then be."""

    reason: str
    predicted: float
    within: float = 0.0


def compare(figure: str, printed: float, computed: float, within: float, note: str = "") -> Finding:
    """Whether the figures agree `within` a tolerance. `note` explains a wide one."""
    verdict = f"{AGREES} within {within:.2g}" if abs(printed - computed) <= within else UNEXPLAINED
    return Finding(figure, f"{printed:g}", f"{computed:.6g}", verdict, reason=note)


def same(figure: str, printed: Any, computed: Any, note: str = "") -> Finding:
    verdict = AGREES if printed == computed else UNEXPLAINED
    return Finding(figure, str(printed), str(computed), verdict, reason=note)


def explain(figure: str, printed: float, computed: float, known: Known) -> Finding:
    """Ours must be what the explanation predicts. Any other value fails, even the printed one."""
    verdict = KNOWN if abs(known.predicted - computed) <= known.within else UNEXPLAINED
    predicted = f"{known.predicted:g}" + f" within {known.within:.2g}" * bool(known.within)
    return Finding(figure, f"{printed:g}", f"{computed:.6g}", verdict, predicted, known.reason)
