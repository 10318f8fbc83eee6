"""How long a simulated run must be to forget its initial state.

The unit is a *life*, `Model.longest_life`: the longest mean time to failure without maintenance. No
policy has a longer renewal cycle. Runs that start new and last L lives, averaged over staggered
windows, are biased by at most about 1 / L**2 of what a cycle costs, even if wear is deterministic.
"""

LIVES_WANTED = 20  # the length of run that is aimed at
LIVES_NEEDED = 5  # the least for which a confidence interval is given


class DriftWarning(RuntimeWarning):
    """A simulation was too short to forget its initial state, so its estimate may be biased.

    Example:
        To refuse such estimates:

        >>> import warnings
        >>> from cbm_baselines import DriftWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", DriftWarning)
    """
