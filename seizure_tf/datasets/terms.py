"""The class names and array types of a `Dataset`, for the modules that `dataset` itself imports."""

import numpy as np
from numpy.typing import NDArray

SEIZURE = "seizure"
BINARY_CLASSES = ("non-seizure", SEIZURE)
UNGROUPED = "window"
"""What data is grouped by when nothing tells which windows belong together."""

Signal = NDArray[np.float32]
Indices = NDArray[np.intp]
