"""Fitting a gamma or inverse Gaussian degradation process to readings.

`paths` finds the increments, and `moments` gives a starting point. `estimation` maximises the
`likelihood`, `intervals` profiles it, and `checks` tests the goodness of fit.
"""
