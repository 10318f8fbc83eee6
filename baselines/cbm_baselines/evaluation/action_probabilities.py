"""The action probabilities of a stochastic Stable-Baselines3 model."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np

from cbm_baselines.evaluation.actors import PolicyCaller, PolicyInput
from cbm_envs.interface import Array


def entry_sizes(space: Any) -> list[int] | None:
    if isinstance(space, gym.spaces.Discrete):
        return [int(space.n)]
    if isinstance(space, gym.spaces.MultiBinary):
        return [2] * int(np.prod(space.shape))
    return space.nvec.tolist() if isinstance(space, gym.spaces.MultiDiscrete) else None


def all_actions(space: Any) -> Array:
    sizes = entry_sizes(space) or []
    return np.indices(sizes).reshape(len(sizes), -1).T.reshape(-1, *space.shape)


def action_probabilities(caller: PolicyCaller, view: PolicyInput, options: Array) -> Array:
    """`[observation, option]`, of a Stable-Baselines3 model."""
    if caller.exploration is not None:
        greedy = np.asarray(caller.greedy(view))[:, None] == options
        return np.asarray((1 - caller.exploration) * greedy + caller.exploration / len(options))
    torch = sys.modules["torch"]
    network = caller.policy if isinstance(caller.policy, torch.nn.Module) else caller.policy.policy
    if not hasattr(network, "get_distribution"):  # a bare Q network is greedy whatever is asked
        return np.asarray(np.asarray(caller.greedy(view))[:, None] == options, float)
    network.set_training_mode(False)
    masks = {"action_masks": view.masks()} if caller.takes_masks else {}
    with torch.no_grad():
        law = network.get_distribution(network.obs_to_tensor(view.observations)[0], **masks)
        like = law.mode()
        asked = (torch.as_tensor(option).to(like).expand_as(like) for option in options)
        logs = torch.stack([law.log_prob(actions) for actions in asked], dim=1)
        return np.asarray(torch.softmax(logs.double(), dim=1).cpu().numpy())
