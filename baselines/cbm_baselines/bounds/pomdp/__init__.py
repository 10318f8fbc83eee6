"""Brackets on the optimum of a `NoisyModel` whose levels are hidden, which is a POMDP.

Its optimal cost is a concave function of the belief (Smallwood and Sondik 1973). Interpolating it
on a grid of beliefs gives a lower bound, and the alpha-vectors of any policy give an upper one. All
of it assumes that the joint belief is a product over the components, which `NoisyModel` ensures by
refusing loads and rules on hidden levels.
"""
