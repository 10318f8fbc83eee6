"""Dynamic programming: the optimum of a finite model, and the exact cost of a policy on it.

`solver.solve` is the entry point. `plan` chooses one of the Bellman `operators` by the structure of
the model, `iteration` or `backward_induction` applies it, and `bracket` turns its residual into
bounds. `markov_chain` and `policy_evaluation` use the same operators to evaluate a given policy.
"""
