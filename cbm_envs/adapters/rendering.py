"""A system's condition as bars, in text or pixels."""

from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.system import System

RENDER_METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 8}
HEIGHT, WIDTH, MARGIN = 240, 480, 16
PAPER, TRACK, CLOCK, FAILED = (255, 255, 255), (228, 231, 235), (90, 98, 110), (190, 30, 45)
NEW, WORN = np.array([0, 114, 178]), np.array([230, 159, 0])


def check_render_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in RENDER_METADATA["render_modes"]:
        raise ValueError(f"render_mode must be 'ansi', 'rgb_array' or None, got {mode!r}")
    return mode


def render(mode: str | None, system: System, observation: Array, time: float) -> str | Array | None:
    """One bar per component, full when it has failed, and the episode's clock."""
    if mode is None:
        return None
    bars = system.condition(observation)
    if mode == "ansi":
        lines = [f"[{'#' * round(20 * used):<20}] {caption}" for caption, used in bars]
        return "\n".join([f"time {time:g}", *lines]) + "\n"
    frame = np.full((HEIGHT, WIDTH, 3), PAPER, np.uint8)
    floor, inner = HEIGHT - 2 * MARGIN, WIDTH - 2 * MARGIN
    pitch = inner / len(bars)
    for i, (_, used) in enumerate(bars):
        left = MARGIN + int((i + 0.1) * pitch)
        columns = slice(left, left + max(1, int(0.8 * pitch)))
        frame[MARGIN:floor, columns] = TRACK
        colour = FAILED if used >= 1 else NEW + used * (WORN - NEW)
        frame[floor - max(2, round(used * (floor - MARGIN))) : floor, columns] = colour
    clock = frame[floor + 10 : floor + 16, MARGIN:-MARGIN]
    clock[:] = TRACK
    clock[:, : round(inner * min(1, time / system.horizon))] = CLOCK
    return frame
