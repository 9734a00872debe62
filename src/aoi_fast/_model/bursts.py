"""Gilbert-Elliott links."""

from fractions import Fraction
from typing import Any

from aoi_fast._base.errors import InputError
from aoi_fast._base.exact import text
from aoi_fast._base.labels import Labels, labels_of, shared_labels

from .values import PerAgent, chance, read_each, spread, switch

_NAMES = "p_bad", "to_bad", "to_good"


class Bursts:
    """Links that switch between a good state, in which ``p`` holds, and a bad one.

    Each argument but the last is one number for all agents, or one for each.

    Parameters
    ----------
    p_bad : number or sequence of numbers
        The success probability in the bad state. It may be 0.
    to_bad, to_good : number or sequence of numbers
        The chances to switch in a slot, whether the agent is served or not.
    observed : bool
        Whether the scheduler sees the state.

    Examples
    --------
    >>> Bursts(0.1, [0.1, 0.2], "1/3")
    Bursts('0.1', ['0.1', '0.2'], '1/3')
    """

    __slots__ = ("_labels", "_observed", "_values")

    def __init__(
        self, p_bad: PerAgent, to_bad: PerAgent, to_good: PerAgent, observed: bool = False
    ) -> None:
        given = dict(zip(_NAMES, (p_bad, to_bad, to_good), strict=True))
        self._labels = shared_labels({name: labels_of(values) for name, values in given.items()})
        self._values = tuple(read_each(values, name, chance) for name, values in given.items())
        self._observed = switch(observed, "observed")
        count = max((len(v) for v in self._values if isinstance(v, tuple)), default=1)
        for agent, (p, _, recovery) in enumerate(zip(*spread_bursts(self, count), strict=True)):
            if p == recovery == 0:
                raise InputError(
                    f"the link of agent {agent + 1} (index {agent}) can stay at p = 0 for ever: "
                    "with p_bad = 0, to_good must be above 0"
                )

    @property
    def p_bad(self) -> Any:
        """The exact success probabilities in the bad state; in a `Network`, one for each agent."""
        return self._values[0]

    @property
    def to_bad(self) -> Any:
        """The exact chances that a good link turns bad in a slot."""
        return self._values[1]

    @property
    def to_good(self) -> Any:
        """The exact chances that a bad link turns good in a slot."""
        return self._values[2]

    @property
    def observed(self) -> bool:
        """Whether the scheduler sees the links' states."""
        return self._observed

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Bursts):
            return NotImplemented
        return (self._values, self._observed) == (other._values, other._observed)

    def __hash__(self) -> int:
        return hash((self._values, self._observed))

    def __repr__(self) -> str:
        parts = [repr([*map(text, v)] if isinstance(v, tuple) else text(v)) for v in self._values]
        return f"Bursts({', '.join(parts + ['observed=True'] * self._observed)})"


def burst_labels(bursts: Bursts) -> Labels | None:
    """Return the agents' labels, if the numbers came with any."""
    return getattr(bursts, "_labels", None)  # a pickle may lack them


def spread_bursts(bursts: Bursts, count: int) -> list[tuple[Fraction, ...]]:
    """Return `p_bad`, `to_bad` and `to_good`, each with a value for `count` agents."""
    values = bursts.p_bad, bursts.to_bad, bursts.to_good
    return [spread(v, count, name) for v, name in zip(values, _NAMES, strict=True)]
