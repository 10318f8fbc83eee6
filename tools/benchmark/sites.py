"""Many sites: how stepping scales, and how tight and how quick the bracket and a score are."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import gymnasium as gym

from cbm_baselines import evaluate, heuristics, reference
from cbm_baselines.dp.objective import Objective
from cbm_baselines.evaluation.score import half_width
from cbm_baselines.references.best_known import MEASURING_SEED, measuring_steps
from cbm_baselines.references.measuring import measure
from cbm_baselines.references.sites import site_candidates
from cbm_baselines.sites.relaxation import relaxation
from cbm_envs.interface import System, system_of
from cbm_envs.registry import make_system
from tools.benchmark.solving import Row
from tools.benchmark.stepping import stepper

ID, BATCH = "cbm/MultiSite-v0", 64


def _warm_up() -> None:
    env = gym.make(ID, n_sites=4, crews=1, instance=100)
    evaluate(env, reference(env, effort=0.01).policy, steps=20_000)


def scaling() -> Row:
    """Per site: the time to build and to step, with scarce crews, and the memory."""
    _warm_up()
    row: Row = {}
    for n in (10, 100, 1000):
        make = partial(gym.make_vec, ID, BATCH, n_sites=n, crews=max(1, n // 6))
        began = time.perf_counter()
        envs = make(instance=n)
        stepper(envs, 1)
        built = time.perf_counter() - began
        rate = statistics.median(stepper(envs, 20_000 // n)() for _ in range(5))
        tracemalloc.start()
        stepper(make(instance=n + 1), 1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row[str(n)] = {"build": built / n, "step": 1 / rate / n, "bytes": peak / n}
    return row


def _demand(system: System) -> float:
    """The mean number of visits in a step, if there are crews for all."""
    envs = gym.make_vec(ID, BATCH, **system.parameters() | {"crews": None})
    free = system_of(envs)
    policy, observations, visits = heuristics(free)["own optimum"], envs.reset(seed=0)[0], []
    for _ in range(400):
        actions = policy(observations)
        visits.append(actions.reshape(BATCH, -1, 3).any(axis=2).sum() / BATCH)
        observations = envs.step(actions)[0]
    return statistics.fmean(visits[200:])


def bracket(n_sites: int, crews: int, instance: int) -> Row:
    _warm_up()
    began = time.perf_counter()
    system = make_system(ID, {"n_sites": n_sites, "crews": crews, "instance": instance})
    # Not `shipped`: the table has some of these, and the time to compute them is wanted.
    system = make_system(ID, {"sites": system.cached_model.sites, "crews": crews})
    found = reference(system)
    seconds = time.perf_counter() - began
    plain, *_ = site_candidates(system, None, reference).values()
    return {
        "sites": n_sites,
        "crews": crews,
        "instance": instance,
        "demand": _demand(system),
        "price": relaxation(system, Objective()).price,
        "lower": found.lower,
        "upper": found.upper,
        "error": found.upper_error,
        "plain_index": measure(
            system, plain, None, measuring_steps(system, 1.0), MEASURING_SEED
        ).value,
        "seconds": seconds,
    }


def scores() -> Row:
    """The default score of each shipped policy, beside a plain simulation of the same length."""
    _warm_up()
    env, row = gym.make("cbm/MultiSite100-Crews16-v0"), {}
    for name, policy in (heuristics(env) | {"index policy": reference(env).policy}).items():
        began = time.perf_counter()
        score = evaluate(env, policy)
        seconds = time.perf_counter() - began
        plain = evaluate(env, policy, method="simulation")
        own, other = (half_width(x) / x.cost_rate for x in (score, plain))
        row[name] = {"gap": score.gap, "error": own, "plain_error": other, "seconds": seconds}
    return row


ROWS: dict[str, Callable[[], Row]] = {
    "sites: scaling": scaling,
    "sites: scores": scores,
    **{
        f"sites: bracket {n}, {crews}, {instance}": partial(bracket, n, crews, instance)
        for n, crews in ((100, 16), (400, 63))
        for instance in range(3)
    },
}
