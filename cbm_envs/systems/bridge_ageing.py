"""Three Markov models of carbonation on a grid of depths, whose last point stands for failure.

All follow the paper's depth after t years, with mean `drift * sqrt(t)` and deviation
`spread * sqrt(t)`, in part or in whole.
"""

from collections.abc import Callable

import numpy as np

from cbm_envs.arrays import Array


def published_matrices(
    depths: Array, edges: Array, drift: float, spread: float, years: Array
) -> Array:
    """`[year, x, y]`: the paper's normal depth from each class's middle, cut at `edges`."""
    from scipy.special import ndtr

    years = years[:, None, None]
    means = np.sqrt(depths[:, None] ** 2 + drift**2 * years)
    beyond = ndtr((means - edges) / (spread * np.sqrt(years)))
    beyond[:, edges < depths[:, None]] = 1  # mass below the level stays in it
    return np.asarray(-np.diff(beyond, prepend=1, append=0))


def rising_chain(depths: Array, drift: float, spread: float) -> Array:
    """`[x, y]`: a year in which depth never falls, with the paper's moments for one year."""
    means = np.sqrt(depths**2 + drift**2)
    return _chain(depths, means, np.full(len(depths), spread), floors=depths)


def diffusion_chain(depths: Array, drift: float, spread: float) -> Array:
    """`[x, y]`: a year of the diffusion that has the paper's mean and deviation at every age.

    That is a Bessel process. The mean squared depth grows by `drift**2 + spread**2` a year. From
    new it is gamma, with the shape that makes the mean depth right. A year's variance grows from
    `spread**2` to about twice that, which makes up for the drift pulling paths together.
    """
    growth = drift**2 + spread**2
    unit = np.sqrt(growth)

    def too_high(log_shape: Array) -> Array:
        return np.asarray(unit * _mean_root(np.zeros(1), np.exp(log_shape)) > drift)

    shape = np.exp(_bisect(np.array([-30.0]), np.array([30.0]), too_high, 50))
    means = unit * _mean_root(depths**2 / growth, shape)
    deviations = np.sqrt(np.maximum(depths**2 + growth - means**2, 1e-12 * growth))
    floors = np.append(np.zeros(len(depths) - 1), depths[-1])  # only failure is final
    return _chain(depths, means, deviations, floors)


def _mean_root(starts: Array, shape: Array) -> Array:
    """E sqrt(Y), where Y is a squared Bessel process one unit of time after each of `starts`.

    It is the integral of `(1 - E exp(-sY)) / (2 sqrt(pi) s**1.5)`, taken over log s. The closed
    form is hypergeometric, and overflows for a small spread.
    """
    step = 0.25
    s = np.exp(np.arange(-90, 60, step))
    log_laplace = -shape * np.log1p(s / shape) - starts[:, None] * s / (1 + s / shape)
    return np.asarray((-np.expm1(log_laplace) / np.sqrt(4 * np.pi * s)).sum(axis=1) * step)


def _chain(depths: Array, means: Array, deviations: Array, floors: Array) -> Array:
    """`[x, y]`: from each of `depths`, a distribution with its mean, deviation and floor.

    A normal depth is split between its two neighbouring grid points, which keeps its mean. What
    lies below the floor stays there, so the normal is shifted down until the mean is right again.
    Splitting adds variance, so the normal is narrowed until the deviation is right too, or as near
    as the grid allows. The grid is continued past failure until the very end.
    """
    from scipy.special import ndtr

    n, cell = len(depths), depths[-1] - depths[-2]
    n_beyond = min(int((means[0] + 10 * deviations.max()) / cell), 10_000) + 2
    points = np.append(depths, depths[-1] + cell * np.arange(1, n_beyond))
    mean, deviation = means[:, None], deviations[:, None]
    above_floor = points[1:] > floors[:, None]

    def discretised(centre: Array, width: Array) -> Array:
        z = (centre - points) / width
        excess = width * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        beyond = np.where(above_floor, -np.diff(excess) / np.diff(points), 1)
        probabilities: Array = np.maximum(-np.diff(beyond, prepend=1, append=0), 0)
        return probabilities

    def centred(width: Array) -> Array:
        def too_high(centre: Array) -> Array:
            return np.asarray((discretised(centre, width) @ points)[:, None] > mean)

        return discretised(_bisect(mean - 12 * width, mean + width, too_high, 40), width)

    def too_wide(width: Array) -> Array:
        variance = (centred(width) * (points - mean) ** 2).sum(axis=1, keepdims=True)
        return np.asarray(variance > deviation**2)

    chain = centred(_bisect(np.zeros((n, 1)), 3 * deviation, too_wide, 12))
    chain[chain < 1e-12] = 0  # rounding error of the differences above
    chain = np.column_stack([chain[:, : n - 1], chain[:, n - 1 :].sum(axis=1)])
    return np.asarray(chain / chain.sum(axis=1, keepdims=True))


def _bisect(low: Array, high: Array, too_high: Callable[[Array], Array], steps: int) -> Array:
    for _ in range(steps):
        middle = (low + high) / 2
        above = too_high(middle)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.asarray((low + high) / 2)
