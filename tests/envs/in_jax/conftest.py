import jax
import pytest


@pytest.fixture
def quick_compile():
    """For tests that take few steps: compiling is most of their time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
