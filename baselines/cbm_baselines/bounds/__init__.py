"""Lower bounds on the optimal cost, for systems that are too large to solve.

Every bound ends in one inequality, that of Odoni (1969) for the average cost and of MacQueen (1966)
for the discounted cost. For any values h, the *Bellman residual* of a state and an action is

    (cost + discount factor * E h(next state) - h(state)) / weight,

where the weight is the step's duration, or else 1 - discount factor. No policy, even one with
memory, has an average cost below the least residual, or a discounted cost below h(start) plus it.

Searches only propose values and multipliers. The bound comes from one last Bellman backup, less an
allowance for rounding error. The proofs are in docs/guarantees.md.
"""
