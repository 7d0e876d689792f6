"""All the numbers of a graph in one ``pm.Data``.

As data and not constants, they let one compiled graph serve every dataset of the same shape. They
share one vector, so that a call of the compiled graph has few arguments to unpack.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

Tensor = Any
Inputs = dict[str, np.ndarray]

PACKED = "packed_data"


def pack(inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the vector that holds all inputs."""
    return np.concatenate([np.ravel(value) for value in inputs.values()], dtype=float)


def declare(inputs: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    """Add the vector to the current PyMC model, and return a view of it per input."""
    packed = pm.Data(PACKED, pack(inputs))
    views, start = {}, 0
    for name, value in inputs.items():
        stop = start + value.size
        views[name] = packed[start:stop].reshape(value.shape) if value.ndim else packed[start]
        views[name].name, start = name, stop
    return views
