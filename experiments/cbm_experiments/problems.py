"""What a job or a suite's task asks: where a policy trains, where it is scored, and for what."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

from cbm_baselines.dp.objective import Objective
from cbm_baselines.evaluation.instances import scored_numbers
from cbm_envs.adapters.encoding import Encoding
from cbm_envs.ids import registered_settings
from cbm_envs.instances import first_system, take_env_options
from cbm_envs.interface import Instances, System
from cbm_experiments.parameters import label

Keywords = dict[str, Any]
UNSEEN = "test"  # the instances that are scored, unless others are asked for


@dataclass(frozen=True)
class Problem:
    """A system on which policies are scored, or a set of its instances.

    Attributes:
        parameters: Those of the system that is scored.
        instances: The instances of it that are scored, each against its own optimum.
        context: Whether an agent's envs show their parameters.
        trained_on: The keywords of the env in which an agent trains, if that is another.
        discount: With `horizon`, the objective. With neither, that is the average cost.
    """

    env_id: str
    parameters: Keywords = field(default_factory=dict)
    _: KW_ONLY
    instances: str | list[int] | None = None
    context: bool = False
    trained_on: Keywords | None = None
    discount: float | None = None
    horizon: int | None = None

    @property
    def objective(self) -> Objective:
        return Objective(self.discount, self.horizon)

    @property
    def system(self) -> str:
        """A label for all that an optimum depends on. Only gaps under one label are comparable."""
        flags = [f"--{name} {x}" for name, x in self.objective._asdict().items() if x is not None]
        drawn = {"instances": self.instances} if self.instances else {}
        return " ".join([label(self.env_id, self.parameters | drawn), *flags])

    @property
    def training(self) -> str:
        """How an agent's training is special, to follow its name. Usually it is empty."""
        if self.trained_on is None:
            return " with context" * self.context
        shown = {k: x for k, x in self.trained_on.items() if (k, x) != ("instances", "train")}
        drawn = self.trained_on.get("instances") == "train"
        place = label("", shown) or ("" if drawn else " the defaults")
        return " with context" * self.context + f" trained on{place}" * bool(place)

    def as_keywords(self) -> Keywords:
        """Its fields as a `Problem`, from which to make a job or a task."""
        return {x.name: getattr(self, x.name) for x in fields(Problem)}

    def extras(self) -> Keywords:
        """Those keyword-only fields that are set. Names and files hold no others."""
        own = (x for x in fields(Problem) if x.kw_only)
        return {x.name: value for x in own if (value := getattr(self, x.name)) is not x.default}

    def without_training(self) -> "Problem":
        """As it is for the heuristics, which are tuned on the systems that are scored."""
        return replace(Problem(**self.as_keywords()), context=False, trained_on=None)


def find_problems(
    env_id: str,
    keywords: Keywords,
    scored_on: Sequence[Keywords] = (),
    objective: Objective = Objective(),  # noqa: B008 (it cannot change)
) -> list[Problem]:
    """The checked problems of an agent that trains in `gym.make(env_id, **keywords)`.

    There is one for each entry of `scored_on`, whose keywords replace those of training. After
    training on `instances`, the unseen ones are scored, unless the entry names `instances`, an
    `instance`, or sets `instances` to False.
    """
    system, parameters, drawn, context = _build(env_id, keywords)
    objective = Objective.checked(system, *objective)
    shared: Keywords = {"context": context, **objective._asdict()}
    if not (drawn or scored_on):
        return [Problem(env_id, parameters, **shared)]
    training = parameters | ({"instances": drawn.name} if drawn else {})
    found: list[Problem] = []
    for changes in scored_on or [{}]:
        wanted = parameters | changes
        if unseen := drawn and not changes.keys() & {"instance", "instances"}:
            wanted["instances"] = UNSEEN
        elif wanted.get("instances") is False:
            del wanted["instances"]
        try:
            system, own, scored, _ = _build(env_id, wanted)
            Objective.checked(system, *objective)
            if "context" in changes and "context" not in own:
                raise ValueError("context is as in training, so it cannot be changed")
        except (ValueError, TypeError) as error:
            raise ValueError(f"scored_on{label('', changes)}: {error}") from None
        if unseen and drawn and scored and any(x in drawn.numbers for x in scored_numbers(scored)):
            raise ValueError(
                "instances is the set to train on, and 0 to 99 are then scored. Train on 'train' "
                "or on numbers from 100 up, or name the instances to score in scored_on"
            )
        problem = Problem(
            env_id, own, instances=scored.name if scored else None, trained_on=training, **shared
        )
        if problem in found:
            raise ValueError(f"scored_on has {problem.system} twice")
        found.append(problem)
    return found


def training_system(env_id: str, keywords: Keywords) -> tuple[System, Instances | None]:
    """The first system of `gym.make(env_id, **keywords)`, and any instances that it draws."""
    system, _, instances, _ = _build(env_id, keywords)
    return system, instances


def _build(env_id: str, keywords: Keywords) -> tuple[System, Keywords, Instances | None, bool]:
    """An env's first system, its `keywords` without the env's own two, and those two."""
    with contextlib.chdir(os.getcwd()):  # the module of a user's system may change folder
        kind, settings = registered_settings(env_id)
        settings |= keywords
        instances, context = take_env_options(kind, settings)
        system = first_system(kind, settings, instances)
    if context is not False:
        Encoding(system, context=context)
    return system, {k: x for k, x in keywords.items() if k in settings}, instances, bool(context)
