"""TorchRL's PPO, on the natively batched env."""

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper, RewardScaling, TransformedEnv
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from cbm_baselines import evaluate

envs = gym.make_vec(
    "cbm_envs:cbm/LoadSharing-v0",
    num_envs=256,
    float_observations="one_hot",
    flat_actions=True,
    autoreset_mode="Disabled",  # TorchRL resets the copies itself
)
env = TransformedEnv(GymWrapper(envs, categorical_action_encoding=True), RewardScaling(0, 0.05))
torch.manual_seed(0)
env.set_seed(0)

(width,), n_actions = envs.single_observation_space.shape, int(envs.single_action_space.n)
network = MLP(width, n_actions, num_cells=[64])
actor = ProbabilisticActor(
    TensorDictModule(network, ["observation"], ["logits"]),
    in_keys=["logits"],
    distribution_class=torch.distributions.Categorical,
    return_log_prob=True,
)
critic = ValueOperator(MLP(width, 1, num_cells=[64]))
add_advantages = GAE(gamma=0.95, lmbda=0.8, value_network=critic, average_gae=True)
losses = ClipPPOLoss(actor, critic, loss_critic_type="l2")
optimiser = torch.optim.Adam(losses.parameters(), lr=3e-3)

collector = Collector(
    env,
    actor,
    frames_per_batch=256 * 32,
    total_frames=256 * 32 * 60,
    auto_register_policy_transforms=False,
)
for steps in collector:
    with torch.no_grad():
        steps = add_advantages(steps).reshape(-1)
    for _ in range(4):
        for batch in torch.randperm(len(steps)).chunk(8):
            loss = losses(steps[batch])
            optimiser.zero_grad()
            (loss["loss_objective"] + loss["loss_critic"] + loss["loss_entropy"]).backward()
            optimiser.step()

score = evaluate(envs, lambda batch: network(torch.as_tensor(batch)).argmax(-1).numpy())
print(f"gap {score.gap:.2%}")
