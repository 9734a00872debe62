"""`sweep_points`: all combinations of the values along some axes."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

from aoi_fast._base.errors import InputError
from aoi_fast._base.exact import Real, listed, whole
from aoi_fast._model.bursts import Bursts
from aoi_fast._model.network import Network
from aoi_fast._model.values import is_single

from .axes import axis, require_rows

_BURSTS = "p_bad", "to_bad", "to_good"
_AGENTS_PER_ROW = 10  # a network with more takes the memory of several rows


def sweep_points(
    *axes: Real | Iterable[Real],
    agents: Any = None,
    weights: Any = None,
    costs: Any = None,
    channels: Any = None,
    arrivals: Any = None,
    buffer: bool = True,
    p_bad: Any = None,
    to_bad: Any = None,
    to_good: Any = None,
    observed: bool = False,
) -> list[Any]:
    """Return all combinations of the values along some axes, the last one varying fastest.

    An *axis* is a number, a sequence, or text with comma-separated numbers and ranges. A range is
    ``first:last:step``, or ``first:last:logN`` for N points that are evenly spaced on a
    logarithmic scale and rounded to six digits. Both include their ends.

    Parameters
    ----------
    *axes
        An axis of success probabilities for each agent.
    agents : axis, optional
        The number of agents. The listed ones are repeated in turn.
    channels : axis, optional
    weights, costs, arrivals, p_bad, to_bad, to_good : optional
        A list with an axis for each agent; or text, a number or an iterator as one axis for all.
    buffer, observed : bool
        As for `Network` and `Bursts`.

    Returns
    -------
    list
        Tuples of probabilities, or networks if any option is given.

    Examples
    --------
    >>> [float(p) for p, q in sweep_points("0.1:0.3:0.1,0.9", 0.5)]
    [0.1, 0.2, 0.3, 0.9]
    >>> sweep_points(0.9, 0.5, weights=[1, "1:100:log3"])[1]
    Network(['0.9', '0.5'], weights=['1', '10'])
    """
    links = [axis(values, "a success probability") for values in axes]
    each = {"weights": weights, "costs": costs, "arrivals": arrivals}
    each |= dict(zip(_BURSTS, (p_bad, to_bad, to_good), strict=True))
    options = {
        name: _axes(name, given, len(axes)) for name, given in each.items() if given is not None
    }
    missing = [name for name in _BURSTS if name not in options]
    if missing and (observed or len(missing) < len(_BURSTS)):
        raise InputError(f"bursty links also need {' and '.join(missing)}")
    sizes, widths = _counts(agents, "agents", len(axes)), _counts(channels, "channels", 1)
    every: list[list[Any]] = [
        sizes,
        *links,
        widths,
        *(own for group in options.values() for own in group),
    ]
    require_rows(math.prod(map(len, every)) * max(max(sizes, default=0) // _AGENTS_PER_ROW, 1))
    if not options and agents is channels is None and buffer is True:
        return list(itertools.product(*links))
    groups = [itertools.product(*group) for group in (links, *options.values())]
    return [
        _network(size, p, width, dict(zip(options, values, strict=True)), buffer, observed)
        for size, p, width, *values in itertools.product(sizes, groups[0], widths, *groups[1:])
    ]


def _counts(given: Any, what: str, default: int) -> list[int]:
    if given is None:
        return [default]
    return [whole(count, what) for count in axis(given, what, is_whole=True)]


def _axes(name: str, given: Any, agents: int) -> list[list[Any]]:
    """Return one axis for all agents, or one for each."""
    is_shared = is_single(given) or isinstance(given, Iterator)
    entries = [given] if is_shared else listed(given, name)
    if not is_shared and len(entries) != agents:
        raise InputError(f"got {len(entries)} {name} for {agents} agents: give one for each agent")
    if name == "costs":
        return [[entry] if is_single(entry) else list(entry) for entry in entries]
    return [axis(entry, f"each of {name}") for entry in entries]


def _network(
    size: int, p: Any, channels: int, options: dict[str, Any], buffer: bool, observed: bool
) -> Network:
    def repeated(values: Any) -> list[Any]:
        return list(itertools.islice(itertools.cycle(values), size))

    own: dict[str, Any] = {name: repeated(values) for name, values in options.items()}
    if "p_bad" in own:
        own["bursts"] = Bursts(**{name: own.pop(name) for name in _BURSTS}, observed=observed)
    return Network(repeated(p), channels=channels, buffer=buffer, **own)
