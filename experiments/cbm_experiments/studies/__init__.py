"""Training and scoring many agents. A job is one agent, system and seed; a run is its result.

- `study_file` reads the list of `jobs`.
- `execution` does a job: it trains under an `audit`, and `scorer` evaluates the policy, also at
  the checkpoints of its learning `curves`. Jobs that differ only in scoring share one training.
- `dispatch` sends jobs to local `processes` or to a Dask `cluster`. There a `worker` imports the
  user's `agent_files` and reads `model_copies`.
- `runs` is the record of a result, `encoding` its JSON, and `folder` its storage.
- `rescoring` recomputes stored gaps against today's bounds on the optimum.
"""
