"""The check that every bracket passes: its lower end is not above its upper end."""

from cbm_baselines.dp.bracket import ConvergenceError

# Half-widths of a 95% interval. A mean falls this far short less than once in a million times.
BEYOND_CHANCE = 2.5
ROUNDING = 1e-12  # of a mean of many costs


class CrossedBoundsError(ConvergenceError):
    """A lower bound lies above what a policy costs, so one of the two is wrong."""


def require_ordered(lower: float, upper: float, error: float = 0.0) -> None:
    """`error` is the half-width of the 95% interval of a simulated `upper`."""
    if not lower <= upper + BEYOND_CHANCE * error + ROUNDING * abs(upper):
        cost = f"{upper:.9g} ± {error:.2g}" if error else f"{upper:.9g}"
        advice = "The simulation may have missed rare costs or slow wear: raise the effort. "
        raise CrossedBoundsError(
            f"the lower bound, {lower:.9g}, is above the upper end, {cost}, so one of them is "
            f"wrong. {advice * bool(error)}Check a simulator of your own with check_system"
        )
