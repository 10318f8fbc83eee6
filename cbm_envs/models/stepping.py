"""The place where simulators say which model they step, so that no model has to import one."""

from functools import singledispatch
from typing import Any


@singledispatch
def simulator_of(model: object) -> Any:
    """The `Simulator` that follows from a model."""
    raise TypeError(
        "model() must return a ComponentModel or a NoisyModel, unless simulator() is defined; "
        f"got {model!r}"
    )
