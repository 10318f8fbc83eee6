"""Training and scoring many agents.

A `study_file` lists `jobs`. Their `execution` gives `runs`, which a `folder` stores by their
`encoding` as JSON. `dispatch` sees to that, on local `processes` or on a `cluster`.
"""
