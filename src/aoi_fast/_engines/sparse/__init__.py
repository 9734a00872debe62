"""Three or more agents, on the states that matter."""

from aoi_fast._engines.protocol import Method

from .engine import ManyAgents

SOLVER = Method(lambda job: True, ManyAgents)
