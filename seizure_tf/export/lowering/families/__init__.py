"""A family of Keras layers a module. Each has a `LOWERINGS`, and `lower.py` joins them into one table."""

from collections.abc import Callable
from typing import Any

Lowering = Callable[..., Any]
"""`(graph, layer, *the arguments of its call)` to its results, or to None for settings that it lacks."""
