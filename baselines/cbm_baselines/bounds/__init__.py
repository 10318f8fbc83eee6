"""Costs that no policy can beat, where the optimum is out of reach.

Every bound ends in one inequality, that of Odoni (1969) for the average cost and of MacQueen (1966)
under a discount. For any values h, let the *residual* of a state and an action be

    (cost + discount factor * E h(next state) - h(state)) / weight,

where the weight is the step's duration, or else 1 - discount factor. No policy, even one with
memory, has an average cost below the least residual, or a discounted cost below h(start) plus it.
Searches only propose h and multipliers. Rounding error is taken off the result.
"""
