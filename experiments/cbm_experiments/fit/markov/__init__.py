"""Fitting a Markov chain of deterioration to condition ratings.

`levels` orders the ratings, and `histories` pairs them into intervals. `estimation` maximises and
profiles the `likelihood`, and `checks` tests the goodness of fit.
"""
