"""The distribution of an increment of wear, in units of the process's scale.

Over a time t the increment has mean and variance `k = shape * t`, for the gamma process and for the
inverse Gaussian process alike. So `shape` and `scale` mean the same for both, and the two differ in
their tails alone.
"""

import abc

import numpy as np

from cbm_envs.arrays import Array


class IncrementDistribution(abc.ABC):
    """Arguments broadcast against each other. `x` is an increment, and is never negative."""

    kurtosis: float  # the excess kurtosis at k = 1; it is proportional to 1 / k
    unimodal = False  # whether the density has one peak at every k, which lower bounds need

    @abc.abstractmethod
    def log_density(self, k: Array, x: Array) -> Array:
        """For `x` above zero."""

    @abc.abstractmethod
    def below(self, k: Array, x: Array) -> Array:
        """The distribution function: the probability of an increment of at most `x`."""

    @abc.abstractmethod
    def above(self, k: Array, x: Array) -> Array:
        """The survival function, which is accurate far into the tail."""

    @abc.abstractmethod
    def shortfall(self, k: Array, x: Array) -> Array:
        """The mean of `max(x - increment, 0)`."""

    @abc.abstractmethod
    def excess(self, k: Array, x: Array) -> Array:
        """The mean of `max(increment - x, 0)`."""

    @abc.abstractmethod
    def draw(self, k: Array, scale: Array, rng: np.random.Generator) -> Array:
        """Random increments, times `scale`."""

    @abc.abstractmethod
    def split(self, k: Array, x: Array, rng: np.random.Generator) -> Array:
        """Sample the bridge: the fraction of an increment `x` in the first of two halves of `k`."""

    def on_lattice(self, k: Array, steps: Array, width: float) -> Array:
        """The probability of advancing `steps` cells of a `width`, from a uniform point in a cell.

        That preserves the mean, however wide the cells. The last axis of `steps` counts up by 1.
        """
        padded = np.concatenate([steps[..., :1] - 1, steps, steps[..., -1:] + 1], axis=-1)
        k, x = np.broadcast_arrays(k, padded * width)
        # It is the second difference of `shortfall` or of `excess`. Using the smaller avoids
        # cancellation in the tails; `kink` corrects for switching between them at the mean.
        smaller, low, high = np.zeros(x.shape), (x > 0) & (x < k), x >= k
        smaller[low] = self.shortfall(k[low], x[low])
        smaller[high] = self.excess(k[high], x[high])
        kink = np.maximum(1 - abs(x - k)[..., 1:-1] / width, 0)
        return np.asarray(np.maximum(np.diff(smaller, 2) / width + kink, 0))


class Gamma(IncrementDistribution):
    """With shape k and scale 1."""

    kurtosis, unimodal = 6, True

    def log_density(self, k: Array, x: Array) -> Array:
        from scipy.special import gammaln

        return np.asarray((k - 1) * np.log(x) - x - gammaln(k))

    def below(self, k: Array, x: Array) -> Array:
        from scipy.special import gammainc

        return np.asarray(gammainc(k, x))

    def above(self, k: Array, x: Array) -> Array:
        from scipy.special import gammaincc

        return np.asarray(gammaincc(k, x))

    def shortfall(self, k: Array, x: Array) -> Array:
        return np.asarray((x - k) * self.below(k + 1, x) + x * self._term(k, x))

    def excess(self, k: Array, x: Array) -> Array:
        return np.asarray((k - x) * self.above(k + 1, x) + x * self._term(k, x))

    def draw(self, k: Array, scale: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(k, scale)

    def split(self, k: Array, x: Array, rng: np.random.Generator) -> Array:
        return rng.beta(k, k)

    def _term(self, k: Array, x: Array) -> Array:
        """`below(k, x) - below(k + 1, x)`. It saves a call of the costly incomplete function."""
        return np.exp(self.log_density(k + 1, np.maximum(x, 1e-300)))


class InverseGaussian(IncrementDistribution):
    """With mean k and lambda k squared."""

    kurtosis, unimodal = 15, True

    def log_density(self, k: Array, x: Array) -> Array:
        return np.asarray(np.log(k / np.sqrt(2 * np.pi)) - 1.5 * np.log(x) - (x - k) ** 2 / (2 * x))

    def below(self, k: Array, x: Array) -> Array:
        direct, mirrored = self._terms(k, x, 1)
        return np.asarray(np.minimum(direct + mirrored, 1))

    def above(self, k: Array, x: Array) -> Array:
        direct, mirrored = self._terms(k, x, -1)
        return np.asarray(np.maximum(direct - mirrored, 0))

    def shortfall(self, k: Array, x: Array) -> Array:
        direct, mirrored = self._terms(k, x, 1)
        return np.asarray((x - k) * direct + (x + k) * mirrored)

    def excess(self, k: Array, x: Array) -> Array:
        direct, mirrored = self._terms(k, x, -1)
        return np.asarray((k - x) * direct + (x + k) * mirrored)

    def draw(self, k: Array, scale: Array, rng: np.random.Generator) -> Array:
        return np.asarray(scale * rng.wald(k, k**2))

    def split(self, k: Array, x: Array, rng: np.random.Generator) -> Array:
        # For a fraction u, k (2u - 1) / sqrt(x u (1 - u)) is a standard normal variable.
        z = rng.standard_normal(x.shape) * np.sqrt(x)
        return np.asarray((1 + z / np.hypot(2 * k, z)) / 2)

    def _terms(self, k: Array, x: Array, side: int) -> tuple[Array, Array]:
        """The two terms of the distribution function, without its factor exp(2k) overflowing."""
        from scipy.special import erfcx, ndtr

        root = np.sqrt(np.maximum(x, 1e-200))
        z = (x - k) / root
        return ndtr(side * z), np.exp(-(z**2) / 2) * erfcx((x + k) / root / np.sqrt(2)) / 2


DISTRIBUTIONS: dict[str, IncrementDistribution] = {
    "gamma": Gamma(),
    "inverse-gaussian": InverseGaussian(),
}
