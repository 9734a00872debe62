"""Costs of age for a `Network`. Unlike a plain function, they know how fast they grow."""

from ._files.plant import read_matrix
from ._model.costs.named import Deadline, Estimation, Exponential, Power

__all__ = ["Deadline", "Estimation", "Exponential", "Power", "read_matrix"]
