"""A wear rate that the agent must infer, as a `NoisyModel`.

Each new part is sound or weak, and only its wear is seen. So the hidden level is a pair of the
part's grade and its wear, and the free `monitoring` reads the wear alone. The env's belief is then
the posterior of the grade, which a replacement resets.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import binom

from cbm_baselines import evaluate, reference, solve
from cbm_envs import Component, NoisyModel, System, Wear, parameter

RATES, PRIOR = (0.05, 0.5), (0.6, 0.4)  # of each grade. A step adds Binomial(2, rate) to the wear
FAILED = 2  # the wear at which a part fails
# The wear at each hidden level: new and of no grade yet; sound; weak; failed.
WEAR = np.array([0, *range(FAILED), *range(FAILED), FAILED])


@dataclass(frozen=True, kw_only=True)
class UnknownRate(System):
    observe: str = parameter("belief", choices=("belief", "readings", "state"))

    def model(self):
        moves = np.zeros((len(WEAR), len(WEAR)))
        moves[-1, -1] = 1
        for grade, (rate, share) in enumerate(zip(RATES, PRIOR, strict=True)):
            own = 1 + grade * FAILED + np.arange(FAILED)
            for rise, probability in enumerate(binom.pmf(range(3), 2, rate)):
                moves[own, [*own[rise:], *[-1] * rise]] += probability
            moves[0] += share * moves[own[0]]  # a new part's first step draws its grade
        shows_wear = np.eye(FAILED + 1)[WEAR]
        part = Component(
            wear=Wear.from_matrices(moves),
            replacement_cost=np.full(len(WEAR), 10.0),
            monitoring=shows_wear,
            readings=shows_wear,  # an inspection tells no more. Leave this out to reveal the grade
            inspection_cost=1,
        )
        return NoisyModel([part], penalty=[0, 6], observe=self.observe)


told = solve(UnknownRate(observe="state"))
inferred = reference(UnknownRate(), effort=0.1)
limits = [lambda levels, limit=limit: WEAR[levels] >= limit for limit in range(1, FAILED + 1)]
on_wear_alone = min(evaluate(UnknownRate(observe="state"), rule).cost_rate for rule in limits)
print(f"told the grade:     {told.cost_rate:.3f}")
print(f"inferring it:       {inferred.lower:.3f} to {inferred.upper:.3f}")
print(f"best limit on wear: {on_wear_alone:.3f}")
