"""The caveats that must accompany runs wherever they are shown."""

from collections.abc import Iterator

from cbm_experiments.studies.runs import Run

STRUCTURED = (
    "structured is privileged: it knows the effect and cost of actions, and may restart the "
    "simulator anywhere. Our other agents are model-free, but ppo and dqn are given settings that "
    "were tuned for the model's structure."
)
INSTANCES = (
    "With instances, a gap is the mean of each instance's gap to its own optimum or lower bound, "
    "and heuristics are tuned on each instance."
)
TOTALS = (
    "Under a discount or a horizon, gaps are to that objective's optimum, and a cost rate is the "
    "constant one that adds up to the total. Heuristics are still tuned for the average cost."
)


def notes(runs: list[Run]) -> list[str]:
    found = [run.caveat for run in runs if run.caveat]
    found += [INSTANCES for run in runs if run.instances]
    found += [TOTALS for run in runs if not run.job.objective.is_long_run]
    for agent in dict.fromkeys(run.job.agent for run in runs if run.job.agent):
        found += _on_agent(agent, [run for run in runs if run.job.agent == agent])
    drifting: dict[str, list[str]] = {}
    for run in runs:
        for policy in run.drifting:
            drifting.setdefault(run.job.system, []).append(policy)
    found += [
        f"On {system}, simulated scores of {', '.join(dict.fromkeys(policies))} still drifted, so "
        "they are less certain than their intervals say."
        for system, policies in drifting.items()
    ]
    return list(dict.fromkeys(found))


def _on_agent(agent: str, runs: list[Run]) -> Iterator[str]:
    if agent == "structured":
        yield STRUCTURED
    if noticed := sorted({what for run in runs for what in run.noticed}):
        yield (
            f"{agent} counts as privileged, as it used {', '.join(noticed)}. Only steps of an env "
            "are counted."
        )
    if over := [run for run in runs if run.is_over_budget]:
        worst = max(over, key=lambda run: run.steps_taken or 0)
        yield (
            f"{agent} went over budget in {len(over)} of {len(runs)} runs, with up to "
            f"{worst.steps_taken:,} steps for {worst.settings['steps']:,}."
        )
    if len({run.source for run in runs if run.source}) > 1:
        yield f"The runs of {agent} come from different versions of its file."
