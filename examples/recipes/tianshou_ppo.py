"""Tianshou's PPO."""

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.discrete import DiscreteActor, DiscreteCritic

from cbm_baselines import evaluate

SEED, N_ENVS, STEPS_PER_UPDATE, N_UPDATES = 0, 128, 4096, 60


def make():
    return gym.make("cbm_envs:cbm/LoadSharing-v0", float_observations="one_hot", flat_actions=True)


def layer():
    return Net(state_shape=env.observation_space.shape, hidden_sizes=[64], activation=torch.nn.Tanh)


env = make()
envs = DummyVectorEnv([lambda: gym.wrappers.TransformReward(make(), lambda x: 0.05 * x)] * N_ENVS)
torch.manual_seed(SEED)
np.random.seed(SEED)  # noqa: NPY002 (Tianshou shuffles with the global generator)
envs.seed(SEED)

actor = DiscreteActor(preprocess_net=layer(), action_shape=env.action_space.n, softmax_output=False)
ppo = PPO(
    policy=DiscreteActorPolicy(actor=actor, action_space=env.action_space),
    critic=DiscreteCritic(preprocess_net=layer()),
    optim=AdamOptimizerFactory(lr=3e-3),
    gamma=0.95,
    gae_lambda=0.8,
    max_batchsize=STEPS_PER_UPDATE,
)
ppo.run_training(
    OnPolicyTrainerParams(
        training_collector=Collector(ppo, envs, VectorReplayBuffer(STEPS_PER_UPDATE, N_ENVS)),
        max_epochs=1,
        epoch_num_steps=N_UPDATES * STEPS_PER_UPDATE,
        collection_step_num_env_steps=STEPS_PER_UPDATE,
        update_step_num_repetitions=4,
        batch_size=512,
        show_progress=False,
        verbose=False,
    )
)

score = evaluate(env, lambda batch: actor(batch)[0].argmax(-1).numpy())
print(f"gap {score.gap:.2%}")
