"""Training and scoring many agents.

A `study_file` lists `jobs`. In their `execution`, training is under `watch`, and a `scorer` scores
what comes of it. That gives `runs`, which a `folder` stores by their `encoding` as JSON. `dispatch`
sees to that, on local `processes` or on a `cluster`, either of which has a `worker` import the
`agent_files` and use `model_copies`. `standards` brings runs' gaps up to date.
"""
