"""A check of every reference: its lower bound must not exceed the cost of its policy."""

from cbm_baselines.dp.bracket import ConvergenceError

# In half-widths of a 95% interval. A normal mean is this low less than once in a million times.
MAX_SAMPLING_ERROR = 2.5
ROUNDING = 1e-12  # of a mean of many costs


class CrossedBoundsError(ConvergenceError):
    """A lower bound lies above what a policy costs, so one of the two is wrong.

    Example:
        >>> try:
        ...     require_ordered(lower=2.0, upper=1.0)
        ... except CrossedBoundsError as error:
        ...     print(str(error)[:46])
        the lower bound, 2, is above the upper end, 1,
    """


def require_ordered(lower: float, upper: float, error: float = 0.0) -> None:
    """Raise unless `lower <= upper`. `error` is the 95% half-width of a simulated `upper`."""
    if not lower <= upper + MAX_SAMPLING_ERROR * error + ROUNDING * abs(upper):
        cost = f"{upper:.9g} ± {error:.2g}" if error else f"{upper:.9g}"
        advice = "The simulation may have missed rare costs or slow wear: raise the effort. "
        raise CrossedBoundsError(
            f"the lower bound, {lower:.9g}, is above the upper end, {cost}, so one of them is "
            f"wrong. {advice * bool(error)}Check a simulator of your own with check_system"
        )
