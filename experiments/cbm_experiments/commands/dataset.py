"""`cbm dataset`: write a Minari dataset for offline RL, with the gap of its behaviour policy."""

from argparse import Namespace
from typing import Any

import gymnasium as gym

from cbm_baselines import reference
from cbm_envs import __version__
from cbm_envs.parameters import check_number
from cbm_envs.registry import make_system
from cbm_experiments.commands import Output
from cbm_experiments.datasets.behaviour import find_behaviour
from cbm_experiments.datasets.episodes import run_episodes, step_limit
from cbm_experiments.datasets.names import check_name, default_name, folder_of
from cbm_experiments.datasets.quality import measure
from cbm_experiments.datasets.returns import reference_scores
from cbm_experiments.datasets.storage import store
from cbm_experiments.parameters import label, parse_settings
from cbm_experiments.tables import to_json

FORMAT, VERSION = "cbm-dataset", 1
SCORE_FIELDS = ("cost_rate", "interval", "exact", "gap", "gap_range")
REFERENCE_FIELDS = ("lower", "upper", "upper_error", "exact", "method")
ENV_KEYWORDS = ("float_observations", "flat_actions", "max_episode_steps")


def run(arguments: Namespace) -> Output:
    epsilon = check_number("--epsilon", arguments.epsilon, at_most=1)
    seed = check_number("--seed", arguments.seed, whole=True, below=2**53)
    settings = parse_settings(arguments.settings)
    env = _make(arguments.id, settings)
    assert env.spec is not None and env.spec.max_episode_steps
    limit = env.spec.max_episode_steps
    system = env.get_wrapper_attr("system")
    check_name(arguments.name)

    behaviour = find_behaviour(system, arguments.policy, epsilon)
    score, best = measure(behaviour, seed), reference(system)
    policy = behaviour.name
    if behaviour.epsilon and policy != "random":
        policy += f" with {100 * epsilon:g}% random"
    facts = {
        "format": FORMAT,
        "version": VERSION,
        "cbm_envs": __version__,
        "policy": behaviour.name,
        "epsilon": behaviour.epsilon,
        "seed": seed,
        **{name: to_json(getattr(score, name), null=True) for name in SCORE_FIELDS},
        "gap_against": score.reference,
        "reference": {name: to_json(getattr(best, name), null=True) for name in REFERENCE_FIELDS},
        "offset": system.offset,
        "caveat": system.caveat,
    }
    title = f"{label(arguments.id, settings)}, policy: {policy}"
    episodes = run_episodes(behaviour, arguments.steps, seed, limit)
    metadata = {"algorithm_name": policy, "description": title, "cbm": facts}
    wanted = arguments.name or default_name(env.spec.id, policy)
    name, count = store(wanted, env, episodes, metadata | reference_scores(system, limit))
    folder = folder_of(name)
    if arguments.name not in (None, name):
        print(f"{arguments.name} was taken meanwhile, so this dataset is {name}")

    low, high = score.interval
    how = "exact" if score.exact else f"simulated; 95% interval {low:.6g} to {high:.6g}"
    lines = [
        title,
        f"cost rate  {score.cost_rate:.6g} ({how})",
        f"gap        {score.gap:.2%} against the {score.reference}",
        f"steps      {arguments.steps:,} in {count:,} episodes",
        f"folder     {folder}",
        f'load with  minari.load_dataset("{name}")',
        *filter(None, [system.caveat]),
    ]
    data = {"name": name, "folder": str(folder), "steps": arguments.steps, "episodes": count}
    return Output("\n".join(lines), data | facts)


def _make(env_id: str, settings: dict[str, Any]) -> gym.Env[Any, Any]:
    """The env, with a spec that makes it again anywhere."""
    keywords = {name: value for name, value in settings.items() if name in ENV_KEYWORDS}
    parameters = {name: value for name, value in settings.items() if name not in keywords}
    system = make_system(env_id, parameters)
    checked = system.parameters()
    if parameters.keys() - checked.keys():  # some were read from a file, which may move or change
        parameters = checked
    if "max_episode_steps" in keywords:
        check_number("max_episode_steps", keywords["max_episode_steps"], at_least=1, whole=True)
    else:  # offline libraries take the length of an evaluation from the spec
        registered = gym.spec(env_id.rpartition(":")[2]).max_episode_steps
        keywords["max_episode_steps"] = registered or step_limit(system)
    env = gym.make(env_id, **parameters, **keywords)
    assert env.spec is not None
    try:
        env.spec.to_json()
    except (TypeError, ValueError) as error:
        raise ValueError(f"a dataset stores its env's parameters as JSON: {error}") from None
    return env
