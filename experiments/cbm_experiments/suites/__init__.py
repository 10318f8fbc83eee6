"""Fixed sets of tasks, and the one number that sums up an agent on them.

`suite` reads their files, and `aggregates` has the statistics. `data` holds the built-in suites, a
folder each with our own results. A released suite never changes: a change is a new version.
"""
