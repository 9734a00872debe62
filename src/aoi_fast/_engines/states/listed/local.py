"""Each agent's states within its caps, and where a slot takes them. Ages and modes stop there."""

from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.chain import DELIVERED, FAILED, IDLE, Caps, Listing, LocalChain, States
from aoi_fast._model.chain_tables import first_states

WAITING, SERVED = 0, 1


class Steps(NamedTuple):
    """All agents' steps. A *place* is a local state, counted through the agents as in a decider.

    A joint state is one integer, its *code*, in which each agent's state has some bits.
    """

    firsts: Array  # [agent + 1]: the place of each agent's first state
    shifts: Array  # [agent + 1]: where its bits begin; the clock has those from the last on
    chances: Array  # [place, WAITING or SERVED, step]: some are 0
    codes: Array  # [place, WAITING or SERVED, step]: the next state, in its agent's bits


class Local:
    """One agent's states.

    Attributes
    ----------
    chances, targets
        [state, WAITING or SERVED, step].
    success
        [state]: the chance that serving it delivers.
    is_cut
        [state]: whether a cap changes some step, so that the model is not followed exactly.
    start
        [state]: the distribution in the first slot.
    """

    def __init__(self, chain: LocalChain, caps: Caps) -> None:
        self.states = states = chain.states(caps)
        self.size = size = len(states.age)
        listing = Listing(states)
        self.success, failure = chain.odds(states)

        # All three outcomes at once, as each call costs more than its states do
        after = np.concatenate([chain.after(states, own) for own in (IDLE, FAILED, DELIVERED)], 1)
        moves, free = chain.moves(States(*after))
        stopped = chain.within(free, caps)
        idle, failed, delivered = moves.reshape(3, size, -1)
        served = np.hstack([failure[:, None] * failed, self.success[:, None] * delivered])
        self.chances = np.stack([np.hstack([idle, np.zeros_like(idle)]), served], axis=1)
        self.targets = _by_step(listing.numbers(stopped), size)
        is_changed = _by_step(stopped.codes() != free.codes(), size)
        self.is_cut: Any = (is_changed & (self.chances > 0)).any(axis=(1, 2))

        chances, ages, modes = map(np.array, zip(*first_states(chain), strict=True))
        firsts = listing.numbers(chain.within(States(ages, modes), caps))
        self.start = np.bincount(firsts, chances, size)


def _by_step(by_outcome: Array, size: int) -> Array:
    """Arrange values at [outcome and state, move] as `Local.chances` is."""
    return by_outcome.reshape(3, size, -1)[[0, 0, 1, 2]].swapaxes(0, 1).reshape(size, 2, -1)


def steps_of(agents: list[Local]) -> Steps:
    firsts = np.cumsum([0, *(own.size for own in agents)])
    shifts = np.cumsum([0, *((own.size - 1).bit_length() for own in agents)])
    shape = firsts[-1], 2, max(own.chances.shape[2] for own in agents)
    steps = Steps(firsts, shifts, np.zeros(shape), np.zeros(shape, np.int64))
    for own, first, shift in zip(agents, firsts, shifts, strict=False):
        part = np.s_[first : first + own.size, :, : own.chances.shape[2]]
        steps.chances[part] = own.chances
        steps.codes[part] = own.targets << shift
    return steps
