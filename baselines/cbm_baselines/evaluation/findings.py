"""What `diagnose` returns, as a table and as a figure."""

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbm_baselines.evaluation.policy_map import PolicyMap, draw_map
from cbm_baselines.evaluation.regret import Loss
from cbm_baselines.evaluation.score import Score
from cbm_envs.interface import Array
from cbm_envs.runtime.extras import require_extra

OWN_COLOUR, REFERENCE_COLOUR = "#d55e00", "#0072b2"
MOST_LINES = 6  # kinds of component that the table and the figure show singly


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A policy beside the optimal or the best known one. `print` shows it as a short table.

    Costs are rates, as in a `Score`. Under a discount, each step is weighted by its discount.

    Attributes:
        score: The policy's `Score`.
        reference: The policy with which it is compared: "optimal" or "best known".
        reference_score: That policy's `Score`.
        cost_parts: The rate of each part of the cost. They sum to `score.cost_rate`.
        reference_parts: The same for the reference policy.
        parts_error: The largest half-width of any part's 95% confidence interval, or 0 if `exact`.
        occupancy: For each kind of component, or each counter, the share of time at each level.
        reference_occupancy: The same for the reference policy.
        disagreement: The share of the policy's steps in which the reference would act otherwise.
            An action that is as good as the optimal one does not count. None if `notes` say that
            the reference cannot be asked.
        disagreement_parts: Its split into "too early" (it maintains what the reference would, and
            more), "too late" (it maintains only some of that, or nothing) and "other".
        regret: `score.excess`, split likewise. None without an exact solution.
        worst_states: The costliest mistakes, as from `worst_states`. None likewise.
        exact: Whether all of this was calculated, and nothing simulated.
        discount: The discount factor, or None for the average cost.
        notes: What is missing or estimated, and why.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import diagnose
        >>> found = diagnose(gym.make("cbm/LoadSharing-v0"), lambda levels: levels >= 4)
        >>> round(sum(found.cost_parts.values()), 4), round(sum(found.reference_parts.values()), 4)
        (1.6895, 1.6043)
    """

    score: Score
    reference: str
    reference_score: Score
    cost_parts: dict[str, float]
    reference_parts: dict[str, float]
    parts_error: float
    occupancy: dict[str, Array]
    reference_occupancy: dict[str, Array]
    disagreement: float | None
    disagreement_parts: dict[str, float] | None
    regret: dict[str, float] | None
    worst_states: list[Loss] | None
    exact: bool
    discount: float | None
    notes: tuple[str, ...]
    _maps: list[PolicyMap] = field(repr=False)
    _has_levels: bool = field(repr=False)  # the states of a table are mere labels

    def __str__(self) -> str:
        tables = self._cost_table, self._time_table, self._mistake_table, self._state_table
        blocks = [self._headline(), *(table() for table in tables)]
        notes = "\n".join(textwrap.fill(note, 100) for note in self.notes)
        return "\n\n".join(filter(None, [*blocks, notes]))

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))  # a notebook shows the table

    def plot(self, figure: Any = None) -> Any:
        """Draw the costs, the mistakes, the time by level, and both policies on one slice.

        Needs the `plots` extra.

        Args:
            figure: An empty Matplotlib figure to draw on. By default a new one.

        Returns:
            The figure.

        Example:
            >>> import gymnasium as gym
            >>> from cbm_baselines import diagnose
            >>> found = diagnose(gym.make("cbm/LoadSharing-v0"), lambda levels: levels >= 4)
            >>> found.plot().savefig("diagnosis.png")
        """
        require_extra("plots", "matplotlib")
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        self._draw(figure)
        return figure

    def _draw(self, figure: Any) -> None:
        figure.set(layout_engine="constrained", size_inches=(12, 7.4 if self._maps else 3.9))
        figure.suptitle(self._headline(), wrap=True)
        rows = figure.subfigures(1 + bool(self._maps), squeeze=False).ravel()
        panels = [self._draw_costs]
        panels += [self._draw_mistakes] * bool(self.disagreement_parts)
        panels += [self._draw_occupancy] * bool(self.occupancy)
        for draw, ax in zip(
            panels, rows[0].subplots(1, len(panels), squeeze=False)[0], strict=True
        ):
            draw(ax)
        if self._maps:
            axes = rows[1].subplots(1, len(self._maps), squeeze=False).ravel()
            for ax, found, name in zip(axes, self._maps, self._names, strict=False):
                draw_map(found, ax, legend=ax is axes[-1])
                ax.set_title("\n".join(filter(None, [name, found.caption])), fontsize="medium")

    @property
    def _names(self) -> tuple[str, str]:
        return "policy", self.reference

    def _headline(self) -> str:
        score, (least, most) = self.score, self.score.gap_range
        gap = f"gap {score.gap:.2%}"
        if not (score.exact and score.reference == "optimum"):
            gap = f"gap {least:.2%} " + (f"to {most:.2%}" if math.isfinite(most) else "or more")
        how = "exact" if score.exact else "95% interval {:.6g} to {:.6g}".format(*score.interval)
        discount = "" if self.discount is None else f", at discount {self.discount:g}"
        return f"cost rate {score.cost_rate:.6g} ({how}), {gap}{discount}"

    def _cost_table(self) -> str:
        rows = [(name, x, self.reference_parts[name]) for name, x in self.cost_parts.items()]
        rows = rows if len(rows) > 1 else []
        rows.append(("total", self.score.cost_rate, self.reference_score.cost_rate))
        digits = _decimals(max(abs(x) for row in rows for x in row[1:]))
        return self._side_by_side("cost", rows, f".{digits}f")

    def _time_table(self) -> str:
        if self._has_levels or not self.occupancy:
            return self._side_by_side("mean level", self._mean_levels(), ".2f")
        own, other = self.occupancy["state"], self.reference_occupancy["state"]
        most = np.argsort(-abs(own - other), kind="stable")[:MOST_LINES]
        rows = [(str(state), own[state], other[state]) for state in sorted(most)]
        return self._side_by_side("time in state", rows, ".2%")

    def _side_by_side(self, title: str, rows: list[tuple[str, float, float]], form: str) -> str:
        cells = [[name, f"{a:z{form}}", f"{b:z{form}}", f"{a - b:+z{form}}"] for name, a, b in rows]
        return _table([title, *self._names, "difference"], cells)

    def _mean_levels(self) -> list[tuple[str, float, float]]:
        """Of the kinds in which the two policies differ most, in their order."""
        found = [
            (name, own @ np.arange(len(own)), self.reference_occupancy[name] @ np.arange(len(own)))
            for name, own in self.occupancy.items()
        ]
        most = np.argsort([-abs(own - other) for _, own, other in found], kind="stable")
        return [found[i] for i in sorted(most[:MOST_LINES])]

    def _mistake_table(self) -> str:
        if not self.disagreement_parts:
            return ""
        shares = self.disagreement_parts | {"total": sum(self.disagreement_parts.values())}
        rows = [[name, f"{share:.2%}"] for name, share in shares.items()]
        if self.regret is None:
            return _table(["disagreement", "steps"], rows)
        digits = _decimals(max(abs(self.score.cost_rate), self.score.excess))
        for row, regret in zip(rows, [*self.regret.values(), self.score.excess], strict=True):
            row.append(f"{regret:.{digits}f}")
        return _table(["mistake", "steps", "regret"], rows)

    def _state_table(self) -> str:
        rows = [
            [
                ("" if loss.site is None else f"site {loss.site + 1}: ")
                + _row_text(loss.observation),
                *map(_row_text, (loss.action, loss.optimal_action)),
                f"{loss.regret:.4g}",
                f"{loss.share:.1%}",
            ]
            for loss in self.worst_states or []
        ]
        header = ["costliest states", "action", "optimal", "regret each", "share"]
        return _table(header, rows)

    def _draw_costs(self, ax: Any) -> None:
        places = np.arange(len(self.cost_parts))
        styles = (-0.2, OWN_COLOUR), (0.2, REFERENCE_COLOUR)
        both = zip((self.cost_parts, self.reference_parts), self._names, styles, strict=True)
        for parts, name, (shift, colour) in both:
            ax.barh(places + shift, list(parts.values()), 0.4, color=colour, label=name)
        ax.set_yticks(places, list(self.cost_parts), parse_math=False)
        ax.set(title="What it pays for", xlabel="cost rate")
        ax.invert_yaxis()
        ax.legend(frameon=False)

    def _draw_mistakes(self, ax: Any) -> None:
        shares = self.disagreement_parts or {}
        sizes = self.regret or {name: 100 * share for name, share in shares.items()}
        bars = ax.barh(list(sizes), list(sizes.values()), 0.6, color=OWN_COLOUR)
        ax.bar_label(bars, [f"{x:.1%} of steps" for x in shares.values()], padding=3)
        ax.set_xlim(0, 1.55 * max(sizes.values()) or 1)
        ax.invert_yaxis()
        if self.regret:
            ax.set(title="Where it loses", xlabel="regret: excess cost rate")
        else:
            ax.set(title="Where it disagrees", xlabel="% of steps")
            ax.set_xticks([x for x in ax.get_xticks() if x <= min(100, ax.get_xlim()[1])])

    def _draw_occupancy(self, ax: Any) -> None:
        from matplotlib.ticker import MaxNLocator, PercentFormatter

        names, last = [name for name, *_ in self._mean_levels()], 1
        for i, name in enumerate(names):
            colours = (f"C{i}",) * 2 if len(names) > 1 else (OWN_COLOUR, REFERENCE_COLOUR)
            own, other = self.occupancy[name], self.reference_occupancy[name]
            ax.plot(own, color=colours[0], label=name, marker="." if len(own) < 30 else None)
            ax.plot(other, color=colours[1], linestyle="--")
            last = max(last, 1 + int(np.flatnonzero(own + other > 1e-4 / len(own)).max()))
        ax.set_xlim(-0.03 * last, min(1.03 * last, ax.get_xlim()[1]))
        ax.set_title(f"Where it spends its time\n(dashed: {self.reference})")
        ax.set_xlabel("level" if self._has_levels else "state")
        ax.set_ylim(bottom=0)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.legend(frameon=False, fontsize="small")


def _decimals(largest: float) -> int:
    """As many as show five digits of the `largest` number."""
    return max(0, 4 - math.floor(math.log10(largest))) if largest > 0 else 0


def _row_text(row: Array) -> str:
    return " ".join(map(str, np.ravel(row).tolist()))


def _table(header: list[str], rows: list[list[str]]) -> str:
    from tabulate import tabulate

    sides = ["left"] + ["right"] * (len(header) - 1)
    return tabulate(rows, header, "plain", disable_numparse=True, colalign=sides) if rows else ""
