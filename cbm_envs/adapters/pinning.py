"""Holding an env that draws instances to one of them, so that `evaluate` can score each in turn."""

import abc
from typing import Any

from cbm_envs.instances import Instances

KEPT = "instances", "system", "encoding", "drawn", "_instance"


class Pinnable(abc.ABC):
    """Gives an env the method `pin`, which vector envs can call on their copies by name."""

    instances: Instances | None

    def pin(self, instance: int | None) -> None:
        """Not for users. Run only `instance` from now on; for None, go on as before the first."""
        own: dict[str, Any] = vars(self)
        own.update(own.pop("_unpinned", {}))
        if instance is not None and self.instances:
            own["_unpinned"] = {name: own[name] for name in KEPT if name in own}
            own["instances"] = self.instances.only([instance])
            self._become(instance)

    @abc.abstractmethod
    def _become(self, instance: int) -> None:
        """Run this instance, in every copy, from the state as it is."""
