"""The states in which the chain can come back from outside its caps, in a model with a drift.

An age falls only by a delivery, to 1. The slot's outcome fixes the next ages, and only then are the
packets and the links drawn. Theorem 6 asks for h ≤ W at that point, so h is averaged over the draw.
"""

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.agent import EMPTY, link_of, mode_of
from aoi_fast._model.chain import Caps, States
from aoi_fast._model.network import Network, chains_of, channels_of


class Entries:
    """All such states, for caps at which the outside begins.

    Attributes
    ----------
    ages
        [agent, entry].
    numbers
        [agent]: its local state at [entry, each agent's mode, …], flattened.
    """

    def __init__(self, network: Network, caps: list[Caps]) -> None:
        inside = [np.arange(1, cap.age) for cap in caps]
        faces = (
            np.meshgrid(*(ages[1:] for ages in inside[:agent]), [1], *inside[agent + 1 :])
            for agent in range(len(caps))
        )
        ages = np.hstack([np.reshape(face, (len(caps), -1)) for face in faces])
        # An age tells the slot of a delivery, and a slot has only so many channels.
        rising, channels = np.sort(ages, axis=0), channels_of(network)
        self.ages = ages[:, (rising[channels:] > rising[:-channels]).all(axis=0)]

        self._draws = []  # [agent][its link in the slot before, its mode]
        for chain, cap in zip(chains_of(network), caps, strict=True):
            modes = chain.modes(cap.mode)
            links = np.unique(link_of(modes))
            chances, targets = chain.moves(States(np.ones_like(links), mode_of(EMPTY, links)))
            self._draws.append((chances[:, :, None] * (targets.mode[:, :, None] == modes)).sum(1))
        self._shape = self.ages.shape[1], *(draws.shape[1] for draws in self._draws)
        entry, *mode_ranks = np.indices(self._shape).reshape(len(self._shape), -1)
        # With no buffer, each mode has all ages.
        self.numbers = [
            rank * cap.age + own[entry] - 1
            for rank, cap, own in zip(mode_ranks, caps, self.ages, strict=True)
        ]

    def averaged(self, values: Array) -> Array:
        """Turn values in the order of `numbers` into means at [entry, each agent's link, …]."""
        values = values.reshape(self._shape)
        for draws in self._draws:
            values = np.einsum("em...,lm->e...l", values, draws)
        return values
