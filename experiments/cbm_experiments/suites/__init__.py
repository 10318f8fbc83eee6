"""Suites: fixed sets of tasks, on which one number sums up an agent.

`suite` reads their files, and `aggregates` has the statistics. `data` holds the built-in suites, a
folder each with our own results. A released suite never changes: a change is a new version.
"""
