"""Type aliases shared by all four packages."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Policy: TypeAlias = Callable[[Array], Array]
