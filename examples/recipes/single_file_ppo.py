"""PPO in one file, on the natively batched env. It needs only torch."""

import gymnasium as gym
import torch
from torch import nn

from cbm_baselines import evaluate

N_ENVS, N_STEPS, N_UPDATES = 256, 32, 60
GAMMA, GAE_LAMBDA, CLIP_COEF, ENT_COEF, REWARD_SCALE = 0.95, 0.8, 0.2, 0.01, 0.05

torch.manual_seed(0)
envs = gym.make_vec(
    "cbm_envs:cbm/LoadSharing-v0", N_ENVS, float_observations="one_hot", flat_actions=True
)
(width,), n_actions = envs.single_observation_space.shape, envs.single_action_space.n
actor = nn.Sequential(nn.Linear(width, 64), nn.Tanh(), nn.Linear(64, n_actions))
critic = nn.Sequential(nn.Linear(width, 64), nn.Tanh(), nn.Linear(64, 1), nn.Flatten(-2))
optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=3e-3)


def policy(observations):
    return torch.distributions.Categorical(logits=actor(observations))


observations = torch.as_tensor(envs.reset(seed=0)[0])
for _ in range(N_UPDATES):
    steps = []
    with torch.no_grad():
        for _ in range(N_STEPS):
            actions = policy(observations).sample()
            after, rewards, _, _, info = envs.step(actions.numpy())
            # The step after an episode's end only resets that copy, and reports no cost.
            results = (after, REWARD_SCALE * rewards.astype("float32"), info["_cost"])
            steps.append((observations, actions, *map(torch.as_tensor, results)))
            observations = torch.as_tensor(after)
        seen, taken, after, rewards, valid = map(torch.stack, zip(*steps, strict=True))
        # Episodes are only ever truncated, so the next value always counts.
        advantages = valid * (rewards + GAMMA * critic(after) - critic(seen))
        for t in reversed(range(N_STEPS - 1)):
            advantages[t] += GAMMA * GAE_LAMBDA * valid[t] * advantages[t + 1]
        seen, taken, advantages = seen[valid], taken[valid], advantages[valid]
        returns, log_probs = critic(seen) + advantages, policy(seen).log_prob(taken)
        advantages = (advantages - advantages.mean()) / advantages.std()

    for _ in range(4):
        for batch in torch.randperm(len(seen)).chunk(8):
            distribution = policy(seen[batch])
            ratio = (distribution.log_prob(taken[batch]) - log_probs[batch]).exp()
            clipped = ratio.clamp(1 - CLIP_COEF, 1 + CLIP_COEF)
            policy_loss = -torch.min(ratio * advantages[batch], clipped * advantages[batch])
            value_loss = (critic(seen[batch]) - returns[batch]) ** 2
            optimiser.zero_grad()
            (value_loss + policy_loss - ENT_COEF * distribution.entropy()).mean().backward()
            optimiser.step()

score = evaluate(envs, lambda batch: actor(torch.as_tensor(batch)).argmax(-1).numpy())
print(f"gap {score.gap:.2%}")
