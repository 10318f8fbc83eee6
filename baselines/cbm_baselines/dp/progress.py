"""What a long solve says on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from cbm_baselines.dp.plan import Plan
from cbm_envs.runtime.memory import format_count

LONG_SOLVE = 1.0  # seconds after which a solve shows its bracket, and is worth keeping
LARGE_SOLVE = 5.0  # expected seconds from which a solve is announced


def announce(plan: Plan, horizon: int | None) -> None:
    """Print the size, memory and expected time of a large solve."""
    seconds = plan.seconds(horizon)
    if seconds < LARGE_SOLVE:
        return
    unit, length = ("h", 3600) if seconds > 7200 else ("min", 60) if seconds > 120 else ("s", 1)
    print(
        f"solving {format_count(plan.n_states)} states: about {plan.n_bytes / 1e9:.2g} GB of "
        f"memory and, roughly, {float(f'{seconds / length:.1g}'):.0f} {unit}",
        file=sys.stderr,
        flush=True,
    )


@contextlib.contextmanager
def bracket_bar(wanted: bool | None) -> Iterator[Callable[[float, float], None]]:
    """A function that shows the bounds in a progress bar, once a solve has become long."""
    began, sweeps = time.monotonic(), 0
    bar: Any = None

    def report(lower: float, upper: float) -> None:
        nonlocal bar, sweeps
        sweeps += 1
        if wanted is False or time.monotonic() - began < LONG_SOLVE:
            return
        if bar is None:
            from tqdm import tqdm

            hidden = None if wanted is None else False  # None: unless on a terminal
            bar = tqdm(desc="solving", unit=" sweeps", disable=hidden, leave=False, mininterval=0.5)
        bar.set_postfix_str(f"optimum in [{lower:.7g}, {upper:.7g}]", refresh=not bar.n)
        bar.update(sweeps - bar.n)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()
