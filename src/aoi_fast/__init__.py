"""The exact long-run distribution of the Age of Information, with proved error bounds."""

from ._display import show_progress
from ._errors import AoIError, InputError, LimitError, UnstableError
from ._policies.base import Policy
from ._policies.curve import SwitchingCurve
from ._policies.index import IndexPolicy
from ._policies.table import DecisionTable
from ._solution import Solution
from ._solve import solve

__version__ = "0.1.0"

__all__ = [
    "AoIError",
    "DecisionTable",
    "IndexPolicy",
    "InputError",
    "LimitError",
    "Policy",
    "Solution",
    "SwitchingCurve",
    "UnstableError",
    "show_progress",
    "solve",
]
