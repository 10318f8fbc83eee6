"""A process of wear on the scale of its readings, and the file that stores it."""

import dataclasses
from typing import Any, Self

import numpy as np

from cbm_envs.models.wear import Wear, require_table
from cbm_envs.parameters import check_list, check_number
from cbm_envs.processes.distributions import DISTRIBUTIONS
from cbm_envs.runtime.model_files import FilePath, Format

FORMAT = Format("cbm-wear-model", 1, "cbm fit --process")
DIRECTIONS = {"rising": 1, "falling": -1}


@dataclasses.dataclass(frozen=True, kw_only=True)
class WearProcess:
    """Wear with independent rises, of mean `shape * scale * t` and variance `shape * scale**2 * t`.

    process: "gamma" or "inverse-gaussian".
    shape: per unit of time.
    scale: in the unit of the readings.
    start: what a new unit reads.
    direction: whether readings are "rising" or "falling" as the unit wears.
    time_unit: such as "hours", or empty if unknown.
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
        """Open a file from `cbm fit --process`."""
        document = FORMAT.read(path)
        names = [field.name for field in dataclasses.fields(cls)]
        if missing := [name for name in names if name not in document]:
            raise ValueError(f"model_file {path} lacks {', '.join(missing)}")
        try:
            return cls(**{name: document[name] for name in names})
        except ValueError as error:
            raise ValueError(f"model_file {path}: {error}") from None

    @property
    def rate(self) -> float:
        """The mean wear per unit of time."""
        return self.shape * self.scale

    def margin(self, failure_threshold: float) -> float:
        """The wear from new to failure. `failure_threshold` is the reading at which units fail."""
        reading: float = check_number("failure_threshold", failure_threshold, at_least=None)
        margin = DIRECTIONS[self.direction] * (reading - self.start)
        if margin <= 0:
            raise ValueError(
                f"failure_threshold is a reading, and must lie beyond a new unit's: readings are "
                f"{self.direction} from {self.start:g}, got {reading:g}"
            )
        return margin

    def wear(self, failure_threshold: float, n_levels: int, interval: Any) -> Wear:
        """The `Wear` over an `interval` of time, or over each of a model's waits.

        The last level is failure, and the others are equal bins. A unit is taken to be anywhere
        in its bin, which keeps the mean rate on any grid. Coarse bins add to the variance.
        """
        n_levels = check_number("n_levels", n_levels, at_least=2, whole=True)
        k = self.shape * np.array(check_list("interval", interval, above=0))[:, None]
        require_table(len(k) * n_levels, "n_levels")
        width = self.margin(failure_threshold) / self.scale / (n_levels - 1)
        probabilities = DISTRIBUTIONS[self.process].on_lattice(k, np.arange(n_levels - 1), width)
        probabilities = np.column_stack(
            [probabilities, np.maximum(1 - probabilities.sum(axis=1), 0)]
        )
        probabilities = probabilities[
            :, None, None, :
        ]  # by choice; the same at every load and level
        return Wear(np.broadcast_to(np.arange(n_levels), probabilities.shape), probabilities)
