"""Bounds on the optimal cost of a `NoisyModel` whose levels are hidden, which is a POMDP.

The optimal cost is a concave function of the belief (Smallwood and Sondik 1973). Interpolating it
on a grid of beliefs gives a lower bound (`grid_bound.py`), and the alpha-vectors of any
finite-state controller give an upper bound (`controller_bound.py`). Large systems are decomposed
with Lagrange multipliers (`decomposition.py`). `bracket.py` chooses among these methods.

All of them assume that the joint belief is a product over the components. `NoisyModel` ensures
that, by refusing shared loads and constraints on hidden levels. Proofs are in docs/guarantees.md.
"""
