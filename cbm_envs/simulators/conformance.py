"""A statistical test of a simulator against a model: of costs, durations and transitions.

Each step's error, the observed value minus the model's expectation, has mean 0 given the past. So
the errors are summed, overall and in groups, and each sum is compared with its standard deviation.
"""

import math

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models import Model, NoisyModel
from cbm_envs.models.base import StepDistribution
from cbm_envs.simulators.base import Simulator

N_COPIES, DEFAULT_STEPS = 500, 200_000
Z_LIMIT = 6.0  # standard errors; low odds of a false alarm even over thousands of comparisons


def departure(model: Model, simulator: Simulator, steps: int = DEFAULT_STEPS, seed: int = 0) -> str:
    """How `simulator` departs from `model` under random actions. Empty if it does not."""
    rng = np.random.default_rng(seed)
    state = simulator.draw_start(N_COPIES, rng)
    if not same_spaces(model, simulator):
        return "its observations or actions are not the model's"
    if model.starts_new and simulator.observe(state).any():
        return "it does not start new"
    records = []
    for _ in range(steps // N_COPIES):
        before = simulator.observe(state)
        actions = random_actions(simulator, before, rng)
        outcome = simulator.step(state, actions, rng)
        records.append((before, actions, outcome.T, simulator.observe(state)))
    return _first_fault(model, simulator, *(np.concatenate(x) for x in zip(*records, strict=True)))


def departure_at(
    model: Model, simulator: Simulator, states: Array, actions: Array, seed: int
) -> str:
    """As `departure`, for one step from each of the simulator's fully observed `states`."""
    before, states = simulator.observe(states), states.copy()
    outcomes = simulator.step(states, actions, np.random.default_rng([seed, 1])).T
    return _first_fault(model, simulator, before, actions, outcomes, simulator.observe(states))


def same_spaces(model: Model, simulator: Simulator) -> bool:
    """Whether `simulator` has the observations and actions of the model's own simulator, if any."""
    if not model.components:
        return True
    own = model.simulator()
    return np.array_equal(simulator.action_sizes, own.action_sizes) and np.array_equal(
        simulator.observation_sizes, own.observation_sizes
    )


def _first_fault(model: Model, simulator: Simulator, *steps: Array) -> str:
    try:
        _check_steps(model, simulator, *steps)
    except AssertionError as fault:
        return str(fault)
    return ""


def _check_steps(
    model: Model, simulator: Simulator, before: Array, actions: Array, outcomes: Array, after: Array
) -> None:
    try:
        simulator.check_observations(simulator.show(after))
    except ValueError:
        raise AssertionError("the simulator shows an observation outside its space") from None
    parts = outcomes[:, 2 : 2 + len(simulator.parts)]
    if simulator.parts and not np.allclose(parts.sum(axis=1), outcomes[:, 0]):
        raise AssertionError("the parts of the cost do not add up to the cost")

    if model.partially_observed:
        predicted, landed, levels = _follow_beliefs(model.expect(NoisyModel), actions, after)
    else:
        predicted, levels = model.step_distribution(before, actions), before
        landed = model.observed_parts(before, actions, after)
    slices = {"overall": np.zeros(len(before), np.int64)}
    slices |= {f"by action entry {j}": actions[:, j].astype(int) for j in range(actions.shape[1])}
    for name, seen, expected in (
        ("cost", outcomes[:, 0], predicted.costs),
        ("duration", outcomes[:, 1], predicted.durations),
    ):
        # Relative errors keep rare, huge values from hiding the rest.
        errors = (seen - expected) / (abs(expected) + np.median(abs(expected)) + 1e-300)
        for where, groups in slices.items():
            _compare(f"the {name} {where}", errors, errors**2, groups, floor=1e-9)

    previous = None
    for i, (values, probabilities) in enumerate(predicted.parts):
        hits = values == landed[:, i, None]
        if not (hits * probabilities).any(axis=1).all():
            raise AssertionError(f"part {i} of the state made a move that the model rules out")
        centred = values - (values * probabilities).sum(axis=1, keepdims=True)
        errors = landed[:, i] - (values * probabilities).sum(axis=1)
        variance = (centred**2 * probabilities).sum(axis=1)
        fourth = (centred**4 * probabilities).sum(axis=1)
        by_level = {"by level": levels[:, min(i, levels.shape[1] - 1)]}
        for where, groups in (slices | by_level).items():
            what = f"part {i} of the next state {where}"
            _compare(f"the mean of {what}", errors, variance, groups)
            _compare(f"the variance of {what}", errors**2 - variance, fourth - variance**2, groups)
        if previous is not None and predicted.independent:
            what = f"the covariance of parts {i - 1} and {i}"
            _compare(what, errors * previous[0], variance * previous[1], slices["overall"])
        previous = errors, variance


def random_actions(simulator: Simulator, observations: Array, rng: np.random.Generator) -> Array:
    """Allowed actions. Bits are set rarely in the first rows and half the time in the last."""
    masks = np.split(simulator.masks(observations), simulator.action_sizes.cumsum()[:-1], axis=1)
    odds = np.geomspace(0.01, 1, len(observations))
    columns = []
    for mask in masks:  # the first of several exponential arrivals is a weighted choice
        arrivals = rng.standard_exponential(mask.shape)
        if mask.shape[1] == 2:
            arrivals[:, 1] /= odds
        columns.append(np.where(mask, arrivals, np.inf).argmin(axis=1))
    return np.column_stack(columns).astype(float)


def _follow_beliefs(
    model: NoisyModel, actions: Array, after: Array
) -> tuple[StepDistribution, Array, Array]:
    """The distribution of each step's readings, the readings, and the likeliest levels before."""
    start = model.stacked.start
    beliefs, readings, alike = [np.broadcast_to(start, (N_COPIES, *start.shape))], [], []
    for first in range(0, len(actions), N_COPIES):
        shown = after[first : first + N_COPIES]
        forecast = model.forecast(beliefs[-1], actions[first : first + N_COPIES])
        if model.observe == "belief":
            readings.append(forecast.recognise(shown.reshape(beliefs[-1].shape)))
            if (readings[-1] < 0).any():
                raise AssertionError("the simulator shows a belief that no reading leads to")
            each = np.moveaxis(forecast.beliefs.astype(shown.dtype), 2, 0)
            alike.append(np.stack([forecast.recognise(belief) for belief in each], axis=-1))
        else:
            readings.append(shown[:, : len(start)])
        beliefs.append(forecast.after(readings[-1]))
    held = np.concatenate(beliefs[:-1])
    predicted = model.reading_distribution(held, actions)
    if alike:  # readings that lead to the same belief cannot be told apart
        for (values, _), same in zip(
            predicted.parts, np.concatenate(alike).swapaxes(0, 1), strict=True
        ):
            values[:] = same
    return predicted, np.concatenate(readings), held.argmax(axis=-1)


def _compare(what: str, errors: Array, variances: Array, groups: Array, floor: float = 0.0) -> None:
    counts = np.bincount(groups)
    totals, spreads = np.bincount(groups, errors), np.bincount(groups, variances)
    # The largest error is allowed for in full, as sums of rare events are far from normal.
    largest = np.zeros(len(counts))
    np.maximum.at(largest, groups, abs(errors))
    allowed = Z_LIMIT * np.sqrt(abs(spreads)) + 3 * largest + (floor + 1e-12) * counts
    for group in np.flatnonzero(~(abs(totals) <= allowed)):
        z = abs(totals[group]) / math.sqrt(abs(spreads[group]) + 1e-300)
        raise AssertionError(
            f"{what} (value {group}) differs from the model by {z:.3g} standard errors "
            f"over {counts[group]:,} steps"
        )
