"""A degradation process in the units of its readings, and the file that stores it."""

import dataclasses
from typing import Any, Self

import numpy as np

from cbm_envs.models.wear import Wear, require_table
from cbm_envs.parameters import check_list, check_number
from cbm_envs.processes.distributions import DISTRIBUTIONS
from cbm_envs.runtime.model_files import FilePath, Format

FORMAT = Format("cbm-wear-model", 1, "cbm fit --process gamma, inverse-gaussian or auto")
DIRECTIONS = {"rising": 1, "falling": -1}


@dataclasses.dataclass(frozen=True, kw_only=True)
class WearProcess:
    """A gamma or inverse Gaussian degradation process, as `cbm fit --process` estimates it.

    Its increments are independent. Over a time t they have the mean `shape * scale * t` and the
    variance `shape * scale**2 * t`.

    Args:
        process: "gamma" or "inverse-gaussian".
        shape: Per unit of time.
        scale: In the unit of the readings.
        start: The reading of a new unit.
        direction: Whether readings are "rising" or "falling" as the unit wears.
        time_unit: Such as "hours", or empty if unknown.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> from cbm_envs import WearProcess
        >>> WearProcess(process="gamma", shape=2, scale=0.25).rate
        0.5
    """

    process: str
    shape: float
    scale: float
    start: float = 0.0
    direction: str = "rising"
    time_unit: str = ""

    def __post_init__(self) -> None:
        for name, choices in (("process", DISTRIBUTIONS), ("direction", DIRECTIONS)):
            if (value := getattr(self, name)) not in list(choices):
                raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}")
        for name, above in (("shape", 0), ("scale", 0), ("start", None)):
            number = check_number(name, getattr(self, name), at_least=None, above=above)
            object.__setattr__(self, name, number)
        if not isinstance(self.time_unit, str):
            raise ValueError(f"time_unit must be text, got {self.time_unit!r}")

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Open a file from `cbm fit --process`.

        Args:
            path: The JSON file.

        Returns:
            The fitted process.

        Raises:
            ValueError: If the file cannot be read, or does not hold a valid process.

        Example:
            >>> from cbm_envs import WearProcess
            >>> import json, pathlib, tempfile
            >>> stored = {"format": "cbm-wear-model", "version": 1, "process": "gamma", "shape": 2}
            >>> stored |= {"scale": 0.25, "start": 0, "direction": "rising", "time_unit": "days"}
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "wear.json")
            ...     _ = path.write_text(json.dumps(stored))
            ...     WearProcess.load(path).rate
            0.5
        """
        return FORMAT.load(path, cls)

    @property
    def rate(self) -> float:
        """The mean wear per unit of time."""
        return self.shape * self.scale

    def margin(self, failure_threshold: float) -> float:
        """The amount of wear from new to failure.

        Args:
            failure_threshold: The reading at which a unit fails.

        Returns:
            Its distance from a new unit's reading.

        Raises:
            ValueError: If wear does not lead towards that reading.

        Example:
            >>> from cbm_envs import WearProcess
            >>> pad = WearProcess(process="gamma", shape=2, scale=1, start=12, direction="falling")
            >>> pad.margin(3)
            9.0
        """
        reading: float = check_number("failure_threshold", failure_threshold, at_least=None)
        margin = DIRECTIONS[self.direction] * (reading - self.start)
        if margin <= 0:
            raise ValueError(
                f"failure_threshold is a reading, and must lie beyond a new unit's: readings are "
                f"{self.direction} from {self.start:g}, got {reading:g}"
            )
        return margin

    def wear(self, failure_threshold: float, n_levels: int, interval: Any) -> Wear:
        """Discretise the process, for use in a `Component`.

        A unit's wear is taken to be uniform within its bin. That preserves the mean rate on any
        grid, but coarse bins add to the variance.

        Args:
            failure_threshold: The reading at which a unit fails.
            n_levels: The last level is failure, and the others are equal bins.
            interval: The length of a step, or a list of a model's inspection intervals.

        Returns:
            The transition probabilities between levels, for each interval.

        Raises:
            ValueError: If an argument is out of range.

        Example:
            >>> from cbm_envs import WearProcess
            >>> wear = WearProcess(process="gamma", shape=1, scale=1).wear(2, 3, interval=1)
            >>> wear.probabilities.ravel().round(2).tolist()  # of advancing 0, 1 and 2 levels
            [0.37, 0.4, 0.23]
        """
        n_levels = check_number("n_levels", n_levels, at_least=2, whole=True)
        k = self.shape * np.array(check_list("interval", interval, above=0))[:, None]
        require_table(len(k) * n_levels, "n_levels")
        width = self.margin(failure_threshold) / self.scale / (n_levels - 1)
        working = DISTRIBUTIONS[self.process].on_lattice(k, np.arange(n_levels - 1), width)
        failing = np.maximum(1 - working.sum(axis=1), 0)
        probabilities = np.column_stack([working, failing])[:, None, None]  # at any load and level
        return Wear(np.broadcast_to(np.arange(n_levels), probabilities.shape), probabilities)
