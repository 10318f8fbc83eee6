"""Behaviour cloning from a Minari dataset, whose name is the argument. Make one with:

cbm dataset cbm/LoadSharing-v0 float_observations=one_hot flat_actions=True --epsilon 0.3
"""

import sys

import minari
import numpy as np
import torch
from torch import nn

from cbm_baselines import evaluate

dataset = minari.load_dataset(sys.argv[1])
episodes = list(dataset)
observations = torch.as_tensor(np.concatenate([episode.observations[:-1] for episode in episodes]))
actions = torch.as_tensor(np.concatenate([episode.actions for episode in episodes]))

torch.manual_seed(0)
(width,), n_actions = dataset.observation_space.shape, dataset.action_space.n
network = nn.Sequential(nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, n_actions))
optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
for _ in range(2000):
    batch = torch.randint(len(actions), (512,))
    optimiser.zero_grad()
    nn.functional.cross_entropy(network(observations[batch]), actions[batch]).backward()
    optimiser.step()

env = dataset.recover_environment()
score = evaluate(env, lambda batch: network(torch.as_tensor(batch)).argmax(-1).numpy())
print(f"the data's own gap is {dataset.storage.metadata['cbm']['gap']:.2%}")
print(f"gap {score.gap:.2%}")
