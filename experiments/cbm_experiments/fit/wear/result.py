"""What a fit of a wear process gives: as an object, as text and as a file."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from cbm_envs import WearProcess
from cbm_envs.processes.process import FORMAT
from cbm_envs.runtime.extras import require_extra
from cbm_envs.runtime.model_files import FilePath
from cbm_experiments.fit.wear.checks import Residuals
from cbm_experiments.tables import table, to_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class WearFit:
    """A fitted degradation process, and how far it can be trusted. Print it for a summary.

    Attributes:
        model: The fitted `WearProcess`.
        intervals: 95% confidence intervals of `shape`, `scale`, `rate` and, for the inverse
            Gaussian process, `lambda`.
        log_likelihood: The log-likelihood of the increments.
        aic: Akaike's information criterion of each process that was tried.
        noise: The standard deviation of a reading's error; 0 if none was found.
        resolution: The step of rounding that was allowed for; 0 if readings were taken as exact.
        n_units: The number of units with two or more readings.
        n_increments: The number of increments between consecutive readings.
        n_zero: How many of those are zero.
        n_negative: How many are negative.
        n_replacements: The number of replacements that were detected.
        notes: What was assumed or left out.
        warnings: The ways in which the process fits badly.

    Example:
        >>> from cbm_experiments.fit import fit_wear
        >>> fit = fit_wear(time=range(6), value=[0, 0.83, 2.11, 2.57, 4.02, 5], noise=0)
        >>> low, high = fit.intervals["rate"]
        >>> low < fit.model.rate < high
        True
    """

    model: WearProcess
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    aic: dict[str, float]
    noise: float
    resolution: float
    n_units: int
    n_increments: int
    n_zero: int
    n_negative: int
    n_replacements: int
    notes: list[str]
    warnings: list[str]
    _residuals: Residuals = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The fit as it is stored, and as `cbm fit --json` prints it.

        Returns:
            The process's fields and the fit's. An unbounded end of an interval is None.

        Example:
            >>> from cbm_experiments.fit import fit_wear
            >>> fit = fit_wear(time=range(6), value=[0, 0.83, 2.11, 2.57, 4.02, 5], noise=0)
            >>> round(fit.to_dict()["rate"], 3)
            1.0
        """
        about = {k: v for k, v in vars(self).items() if k not in ("model", "_residuals")}
        about["intervals"] = to_json(self.intervals, null=True)
        return asdict(self.model) | self._estimates() | about

    def save(self, path: FilePath) -> None:
        """Write the JSON file that `model_file=` and `WearProcess.load` open.

        Args:
            path: The file to write, or to replace atomically.

        Raises:
            OSError: If it cannot be written.

        Example:
            >>> import tempfile
            >>> from cbm_envs import WearProcess
            >>> from cbm_experiments.fit import fit_wear
            >>> fit = fit_wear(time=range(6), value=[0, 0.83, 2.11, 2.57, 4.02, 5], noise=0)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/wear.json")
            ...     WearProcess.load(f"{folder}/wear.json") == fit.model
            True
        """
        FORMAT.write(path, self.to_dict())

    def plot(self) -> "Figure":
        """Draw the readings against the fit.

        Returns:
            A figure of three panels: the paths, the rate by age, and a Q-Q plot of the increments.

        Raises:
            ImportError: If Matplotlib is not installed.

        Example:
            >>> from cbm_experiments.fit import fit_wear
            >>> fit = fit_wear(time=range(6), value=[0, 0.83, 2.11, 2.57, 4.02, 5], noise=0)
            >>> fit.plot().axes[0].get_title()
            'Paths'
        """
        require_extra("fit", "matplotlib")
        from cbm_experiments.fit.wear.figure import wear_figure

        verdict = ": it fits badly" * bool(self.warnings)
        return wear_figure(self._residuals, f"Fitted {self.model.process} process{verdict}")

    def _estimates(self) -> dict[str, float]:
        shape, scale, rate = self.model.shape, self.model.scale, self.model.rate
        values = {"shape": shape, "scale": scale, "rate": rate, "lambda": shape * rate}
        return {name: values[name] for name in self.intervals}

    def __str__(self) -> str:
        per = f"per {self.model.time_unit.removesuffix('s') or 'unit of time'}"
        meanings = {
            "shape": per,
            "scale": "in the readings' unit",
            "rate": f"mean wear {per}",
            "lambda": "times t squared, over a time t",
        }
        rows = [
            [name, f"{value:.6g}", "{:.4g} to {:.4g}".format(*self.intervals[name]), meanings[name]]
            for name, value in self._estimates().items()
        ]
        errors = [f"noise of deviation {self.noise:.3g}"] * (self.noise > 0)
        errors += [f"rounding to {self.resolution:.3g}"] * (self.resolution > self.noise / 10)
        scores = ", ".join(f"{name} {aic:.2f}" for name, aic in self.aic.items())
        lines = [
            f"{self.model.process} process, from {self.n_units:,} unit(s) with "
            f"{self.n_replacements:,} replacement(s)",
            f"{self.n_increments:,} increments: {self.n_zero:,} zero, {self.n_negative:,} negative"
            + f". The likelihood allows for {' and '.join(errors)}" * bool(errors),
            "",
            table(["", "estimate", "95% interval", ""], rows),
            "",
            f"log-likelihood {self.log_likelihood:.3f}; AIC: {scores}",
        ]
        return "\n".join(lines)
