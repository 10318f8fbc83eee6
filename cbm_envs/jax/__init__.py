"""The environments as pure JAX functions, in gymnax's style. Nothing else imports JAX."""

from cbm_envs.runtime.extras import require_extra

require_extra("jax", "jax")

from cbm_envs.jax.env import Environment  # noqa: E402
from cbm_envs.jax.factory import make, stack  # noqa: E402

__all__ = ["Environment", "make", "stack"]
