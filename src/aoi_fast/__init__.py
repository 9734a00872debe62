"""The exact long-run distribution of the Age of Information, with proved error bounds."""

from ._certify import Certificate, certify
from ._display import show_progress
from ._errors import AoIError, InputError, LimitError, UnstableError
from ._files.policy import read_policy, write_policy
from ._optimal.policy import OptimalPolicy
from ._optimal.search import optimal_policy
from ._policies.base import Policy
from ._policies.curve import SwitchingCurve
from ._policies.index import IndexPolicy
from ._policies.table import DecisionTable
from ._precision.interval import Interval
from ._simulate import Simulation, simulate
from ._solution import Solution
from ._solve import solve
from ._studies.compare import compare
from ._studies.precision import precision_study

__version__ = "0.1.0"

__all__ = [
    "AoIError",
    "Certificate",
    "DecisionTable",
    "IndexPolicy",
    "InputError",
    "Interval",
    "LimitError",
    "OptimalPolicy",
    "Policy",
    "Simulation",
    "Solution",
    "SwitchingCurve",
    "UnstableError",
    "certify",
    "compare",
    "optimal_policy",
    "precision_study",
    "read_policy",
    "show_progress",
    "simulate",
    "solve",
    "write_policy",
]
