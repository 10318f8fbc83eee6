"""What the ratings cannot tell, and tests of the Markov property.

Each test compares the number of intervals in a group that end at a worse level with the number
that the chain expects. A departure is reported if it is both significant and large enough to
matter.
"""

import math

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.fit.markov.estimation import Estimate

LEVEL = 0.001  # of each test
MATERIAL = 0.2  # as a share of the expected number


def findings(found: Estimate) -> list[str]:
    histories = found.histories
    levels, ends, counts = histories.levels, histories.ends, histories.counts
    problems = []
    if len(histories.improved) > np.triu(counts, 1).sum():
        problems.append(
            "ratings improve more often than they worsen. Is --levels from best to worst?"
        )
    if unknown := [repr(x) for i, x in enumerate(levels[:-1]) if not counts[i, i + 1 :].any()]:
        problems.append(
            f"no unit was seen to get worse from {', '.join(unknown)}, so the time spent there is "
            "not known, and a policy may count on it being endless. Join such a level to a "
            "neighbour, as in --levels '9,8,7|6', or leave out one that never occurs"
        )
    sources, ages = histories.sources, histories.ages[ends - 1]
    follows = np.isin(ends - 1, ends)
    arrived = histories.records.value[ends - 2] < sources
    groups = {
        "just after an improvement, as after errors of rating or repairs that do not last": np.isin(
            ends - 1, histories.improved
        ),
        "just after reaching a level, so the time spent at it matters": follows & arrived,
        "at the oldest third of ages": ages > np.quantile(ages, 2 / 3),
        "over the shortest third of intervals, as when inspections are prompted by damage": (
            histories.gaps < np.quantile(histories.gaps, 1 / 3)
        ),
    }
    expected = 1 - found.matrices[found.likelihood.which, sources, sources]
    worse = histories.targets > sources
    for when, group in groups.items():
        if ratio := _departure(worse[group], expected[group]):
            problems.append(f"ratings worsen {ratio} times as often as the chain expects {when}")
    return problems


def _departure(worse: Array, expected: Array) -> str:
    """The ratio of the observed number to the expected, or nothing if it is not to be reported."""
    from scipy.special import ndtri

    excess, variance = abs(worse.sum() - expected.sum()), expected @ (1 - expected)
    least = max(0.5 - ndtri(LEVEL / 2) * math.sqrt(variance), MATERIAL * expected.sum())
    return f"{worse.sum() / expected.sum():.2f}" if variance > 5 and excess > least else ""
