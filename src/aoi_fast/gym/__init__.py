"""A network as a Gymnasium environment, for reinforcement learning.

Importing this module registers the id ``"aoi_fast/Scheduling-v0"``. It needs the extra ``gym``.
"""

try:
    import gymnasium as _gymnasium
except ModuleNotFoundError as _error:
    if _error.name != "gymnasium":
        raise
    raise ModuleNotFoundError(
        'aoi_fast.gym needs Gymnasium, which is in the extra "gym": '
        'run pip install ".[gym]" in the project',
        name="gymnasium",
    ) from None

from ._environment import SPEC as _SPEC
from ._environment import SchedulingEnv

__all__ = ["SchedulingEnv"]

if _SPEC.id not in _gymnasium.registry:
    _gymnasium.register(_SPEC.id, _SPEC.entry_point)
