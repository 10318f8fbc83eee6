"""rejax's PPO, with the environment inside one compiled JAX program."""

import gymnasium as gym
import jax
from rejax import PPO

import cbm_envs.jax
from cbm_baselines import evaluate

ENV_ID, KEYWORDS = "cbm/LoadSharing-v0", {"float_observations": "one_hot", "flat_actions": True}
STEPS = 2**20

env, params = cbm_envs.jax.make(ENV_ID, **KEYWORDS)
ppo = PPO.create(
    env=env,
    env_params=params,
    total_timesteps=STEPS,
    eval_freq=STEPS,
    skip_initial_evaluation=True,
    num_envs=256,
    num_steps=32,
    num_epochs=4,
    num_minibatches=8,
    learning_rate=3e-3,
    gamma=0.95,
    gae_lambda=0.8,
    normalize_rewards=True,
    agent_kwargs={"hidden_layer_sizes": (64,), "activation": "tanh"},
)
trained, _ = jax.jit(ppo.train)(jax.random.key(0))


@jax.jit
def policy(observations):
    """The likeliest action. rejax's own `make_act` samples one."""
    weights = trained.actor_ts.params
    return ppo.actor.apply(weights, observations, method="_action_dist").mode()


score = evaluate(gym.make(ENV_ID, **KEYWORDS), policy)
print(f"gap {score.gap:.2%}")
