"""Which closed form a job has.

draws, with one channel and no memory              RandomizedLaw
a fixed schedule with no memory                    CyclicLaw
any other draws or fixed schedule                  PhaseLaw
one agent, or a channel for each                   a fixed schedule with a period of one slot
one agent under a fixed truncation                 CappedLaw
a rule that comes down to oldest first             OldestFirstLaw
"""

from aoi_fast._base.errors import InputError
from aoi_fast._engines.protocol import Job
from aoi_fast._model.network import (
    PLAIN_FEATURES,
    Network,
    agents_of,
    channels_of,
    has_arrivals,
    has_bursts,
)
from aoi_fast._model.policies.base import needs_local_states
from aoi_fast._model.policies.open_loop import Draws, Schedule

from .capped import CappedLaw
from .cyclic import CyclicLaw
from .law import Law
from .oldest_first import OldestFirstLaw
from .phases import PhaseLaw
from .randomized import RandomizedLaw

FEATURES = PLAIN_FEATURES | {"channels", "arrivals", "buffer", "bursts", "observed bursts"}
_WEAK_LINK = 0.004  # two agents with better links get the recursion, which is then the quicker


def _has_memory(network: Network) -> bool:
    """Say whether an agent's chance to succeed depends on earlier slots."""
    return has_bursts(network) or (has_arrivals(network) and network.buffer)


def takes(job: Job) -> bool:
    """Say whether a job has a closed form."""
    network = job.network
    if job.open_loop:
        return True
    if not job.uses_only(PLAIN_FEATURES):
        has_own_channels = network.channels >= network.size and not needs_local_states(job.policy)
        return has_own_channels and not (has_arrivals(network) or has_bursts(network))
    if network.size == 1:
        return True
    if job.truncation is not None or job.rule.turns() is None:
        return False
    return network.size > 2 or float(min(network.p)) < _WEAK_LINK


def law_of(job: Job) -> Law:
    """Return the law of a job that this engine takes."""
    network, open_loop = job.network, job.open_loop
    if (open_loop or not job.uses_only(PLAIN_FEATURES)) and job.truncation is not None:
        raise InputError(
            f"{job.policy} has closed forms, which are not truncated; leave out truncation"
        )
    has_joint_draws = isinstance(open_loop, Draws) and channels_of(network) > 1
    if isinstance(open_loop, Draws | Schedule) and (has_joint_draws or _has_memory(network)):
        return PhaseLaw(network, open_loop)
    if has_arrivals(network):  # with no buffer, a slot without a packet is a failure
        network = Network([agent.tries[0] for agent in agents_of(network)])
    if isinstance(open_loop, Schedule):
        return CyclicLaw(network, open_loop)
    if isinstance(open_loop, Draws):
        return RandomizedLaw(network, open_loop)
    if network.size > network.channels:
        return OldestFirstLaw(network, job.rule.turns() or [])
    if job.truncation is not None:
        return CappedLaw(network, job.truncation)
    return CyclicLaw(network, Schedule((tuple(range(network.size)),)))
