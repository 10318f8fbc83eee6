"""What a fit of a Markov chain gives: as an object, as text and as a file."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from cbm_envs import MarkovChain
from cbm_envs.interface import Array
from cbm_envs.processes.markov_chain import FORMAT
from cbm_envs.runtime.extras import require_extra
from cbm_envs.runtime.model_files import FilePath
from cbm_experiments.fit.markov.estimation import Estimate
from cbm_experiments.tables import table, to_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False)
class MarkovFit:
    """A fitted Markov chain, and how far it can be trusted. Print it for a summary.

    Attributes:
        model: The fitted `MarkovChain`.
        sojourn_time: The mean time spent at each level but the last.
        intervals: 95% confidence intervals of `transition` and of `sojourn_time`. Each has that
            array's shape, and a last axis for the two ends.
        log_likelihood: The log-likelihood of the intervals between ratings.
        counts: Entry `[x, y]` is the number of fitted intervals from level `x` to `y`.
        n_units: The number of units with a fitted interval.
        n_intervals: The number of fitted intervals.
        n_improvements: The number that were left out, as they hold an improvement.
        notes: What was assumed or left out.
        warnings: The ways in which the chain fits badly.

    Example:
        >>> from cbm_experiments.fit import fit_markov
        >>> fit = fit_markov(time=range(8), value=list("AAABBAAB"), levels=["A", "B"])
        >>> fit.counts.tolist(), fit.n_improvements
        ([[3, 2], [0, 1]], 1)
    """

    model: MarkovChain
    sojourn_time: Array
    intervals: dict[str, Array]
    log_likelihood: float
    counts: Array
    n_units: int
    n_intervals: int
    n_improvements: int
    notes: list[str]
    warnings: list[str]
    _estimate: Estimate = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The fit as it is stored, and as `cbm fit --json` prints it.

        Returns:
            The chain's fields and the fit's, with lists for arrays. An endless time is None.

        Example:
            >>> from cbm_experiments.fit import fit_markov
            >>> fit = fit_markov(time=range(8), value=list("AAABBAAB"), levels=["A", "B"])
            >>> fit.to_dict()["levels"]
            ['A', 'B']
        """
        about = {k: v for k, v in vars(self).items() if k not in ("model", "_estimate")}
        return dict(to_json({"process": "markov"} | vars(self.model) | about, null=True))

    def save(self, path: FilePath) -> None:
        """Write the JSON file that `MarkovChain.load` opens.

        Args:
            path: The file to write, or to replace atomically.

        Raises:
            OSError: If it cannot be written.

        Example:
            >>> import tempfile
            >>> from cbm_envs import MarkovChain
            >>> from cbm_experiments.fit import fit_markov
            >>> fit = fit_markov(time=range(8), value=list("AAABBAAB"), levels=["A", "B"])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/chain.json")
            ...     MarkovChain.load(f"{folder}/chain.json").levels
            ('A', 'B')
        """
        FORMAT.write(path, self.to_dict())

    def plot(self) -> "Figure":
        """Draw the ratings against the fit.

        Returns:
            A figure with a panel per level: its observed and its fitted share, by age.

        Raises:
            ImportError: If Matplotlib is not installed.

        Example:
            >>> from cbm_experiments.fit import fit_markov
            >>> fit = fit_markov(time=range(8), value=list("AAABBAAB"), levels=["A", "B"])
            >>> [ax.get_title() for ax in fit.plot().axes]
            ['A', 'B']
        """
        require_extra("fit", "matplotlib")
        from cbm_experiments.fit.markov.figure import markov_figure

        verdict = ": it fits badly" * bool(self.warnings)
        return markov_figure(self._estimate, f"Fitted Markov chain{verdict}")

    def __str__(self) -> str:
        levels, unit = self.model.levels, self.model.time_unit
        stays = [
            [name, f"{count:,}", f"{time:,.5g}", "{:,.5g} to {:,.5g}".format(*ends)]
            for name, count, time, ends in zip(
                levels,
                self.counts.sum(axis=1),
                self.sojourn_time,
                self.intervals["sojourn_time"],
                strict=False,
            )
        ]
        moves = [
            [levels[i], levels[j], f"{p:.4g}", "{:.3g} to {:.3g}".format(*ends)]
            for i, row in enumerate(self.model.transition)
            for j, (p, ends) in enumerate(zip(row, self.intervals["transition"][i], strict=True))
            if j == i + 1 or (j > i and p > row[i + 1 :].sum() / 200)
        ]
        clock = "discrete" if self.model.generator is None else "continuous"
        per = f"probability in one {unit.removesuffix('s') or 'unit of time'}"
        lines = [
            f"Markov chain in {clock} time, from {self.n_units:,} unit(s). Levels, best first: "
            + ", ".join(levels),
            f"{self.n_intervals:,} intervals, and {self.n_improvements:,} more left out that hold "
            "an improvement",
            "",
            table(["level", "intervals", f"mean stay ({unit or 'time'})", "95% interval"], stays),
            "",
            table(["from", "to", per, "95% interval"], moves),
            "",
            f"log-likelihood {self.log_likelihood:.3f}. The rarest moves are only in the JSON",
        ]
        return "\n".join(lines)
