"""The network: its exact numbers, validated once."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias, cast

from aoi_fast._base.errors import InputError
from aoi_fast._base.exact import Real, listed, listed_numbers, one_each, text, whole
from aoi_fast._base.labels import Labels, labels_of, shared_labels
from aoi_fast._model.costs.named import AGE, Cost, CostLike, OwnCost, read_costs

from .agent import Agent
from .bursts import Bursts, burst_labels, spread_bursts
from .chain import LocalChain
from .stopped import Stopped
from .values import PerAgent, is_single, probability, read_each, read_weight, spread, switch

_ZERO, _ONE = Fraction(0), Fraction(1)
_SHOWN_AGENTS = 12
_LARGEST_MAX_AGE = 10**9

_NO_FEATURES = frozenset[str]()
_OPTIONS_OF_CHAINS = {"arrivals", "buffer", "bursts", "max_age"}  # a chain tells their effect
PLAIN_FEATURES = frozenset({"costs"})  # with only these, the chain of the ages is the paper's


class Model(NamedTuple):
    """A network's options, as its keywords."""

    channels: int = 1
    arrivals: tuple[Fraction, ...] | None = None
    buffer: bool = True
    bursts: Bursts | None = None
    costs: tuple[Cost, ...] | None = None
    max_age: int | None = None

    def given(self) -> dict[str, Any]:
        """Return the options that are not the defaults."""
        return {k: value for k, value in self._asdict().items() if value != getattr(PLAIN, k)}


PLAIN = Model()


class Network:
    """Agents that share channels. Every function that takes ``p`` takes a network in its place.

    It is immutable, and equal to any network with the same numbers. Wherever there is one value
    for each agent, a single value stands for all. Values go by their position, so those with
    labels, such as pandas Series, must have the same labels in the same order.

    Parameters
    ----------
    p : sequence of numbers
        Each agent's success probability, above 0 and at most 1. Strings, `Fraction` and `Decimal`
        are exact, and a float means what was typed.
    weights : number or sequence of numbers, optional
        Positive weights, for the named policies and for the total in ``mean()``. By default, 1.
    costs : cost or sequence of costs, optional
        Each agent's nondecreasing cost of its age: one of `aoi_fast.costs`, or an elementwise
        function of an array of ages. By default, the age.
    channels : int
        How many agents are served at once.
    arrivals : number or sequence of numbers, optional
        The probability that a packet arrives in a slot, and replaces an older one. By default, 1.
    buffer : bool
        If False, a packet that is not delivered in its first slot is lost.
    bursts : Bursts, optional
        Links with a bad state. ``p`` then holds in the good one.
    max_age : int, optional
        The ages stop at this value, for the scheduler and for the costs. The chain is then finite.

    Examples
    --------
    >>> Network([0.6, "1/3"], weights=[1, 5])
    Network(['0.6', '1/3'], weights=['1', '5'])
    >>> Network(0.9, arrivals=[0.4, 0.7], buffer=False)
    Network(['0.9', '0.9'], arrivals=['0.4', '0.7'], buffer=False)
    """

    __slots__ = ("_chains", "_labels", "_model", "_p", "_weights")
    _chains: list[LocalChain]  # made on first use

    def __init__(
        self,
        p: PerAgent,
        *,
        weights: PerAgent | None = None,
        costs: CostLike | Iterable[CostLike | None] | None = None,
        channels: int = 1,
        arrivals: PerAgent | None = None,
        buffer: bool = True,
        bursts: Bursts | None = None,
        max_age: int | None = None,
    ) -> None:
        if not (bursts is None or isinstance(bursts, Bursts)):
            raise InputError(f"bursts must be a Bursts(p_bad, to_bad, to_good), not {bursts!r}")
        self._labels = labels_of(p)
        if not (weights is None and costs is None and arrivals is None and bursts is None):
            self._labels = shared_labels(
                {
                    "p": self._labels,
                    "weights": labels_of(weights),
                    "costs": labels_of(costs),
                    "arrivals": labels_of(arrivals),
                    "bursts": None if bursts is None else burst_labels(bursts),
                }
            )
        shares = None if weights is None else read_each(weights, "weights", read_weight)
        rates = None if arrivals is None else read_each(arrivals, "an arrival rate", probability)
        costs = costs if costs is None or callable(costs) else tuple(listed(costs, "costs"))
        if (shares or rates or bursts or costs) and is_single(p):
            others = (
                shares,
                rates,
                costs,
                *((bursts.p_bad, bursts.to_bad, bursts.to_good) if bursts else ()),
            )
            p = next(([cast(Real, p)] * len(v) for v in others if isinstance(v, tuple)), p)
        self._p = tuple(map(probability, listed_numbers(p, "p")))
        if not (count := len(self._p)):
            raise InputError("p is empty: give one success probability for each agent")
        self._weights = None if shares is None else spread(shares, count, "weights")
        self._model = PLAIN
        if not (
            type(channels) is int
            and channels == 1
            and rates is bursts is None
            and costs is None
            and max_age is None
            and buffer is True
        ):
            self._model = Model(
                whole(channels, "channels"),
                None if rates is None else spread(rates, count, "arrival rates"),
                switch(buffer, "buffer"),
                bursts and _for_each(bursts, count),
                None if costs is None else read_costs(costs, count),
                None if max_age is None else _read_max_age(max_age),
            )

    @property
    def p(self) -> tuple[Fraction, ...]:
        """The exact success probabilities."""
        return self._p

    @property
    def weights(self) -> tuple[Fraction, ...]:
        """The exact weights."""
        return self._weights or (_ONE,) * len(self._p)

    @property
    def size(self) -> int:
        """The number of agents."""
        return len(self._p)

    @property
    def costs(self) -> tuple[CostLike, ...] | None:
        """Each agent's cost as it was given, or None if all are the age."""
        costs = self._model.costs
        return costs and tuple(c.own.function if isinstance(c, OwnCost) else c for c in costs)

    @property
    def channels(self) -> int:
        """How many agents are served at once."""
        return self._model.channels

    @property
    def arrivals(self) -> tuple[Fraction, ...] | None:
        """The exact arrival rates, or None for fresh data in every slot."""
        return self._model.arrivals

    @property
    def buffer(self) -> bool:
        """Whether a packet waits until it is delivered or replaced."""
        return self._model.buffer

    @property
    def bursts(self) -> Bursts | None:
        """The links' bad states, with one value for each agent, or None."""
        return self._model.bursts

    @property
    def max_age(self) -> int | None:
        """The value at which the ages stop, or None."""
        return self._model.max_age

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Network):
            return NotImplemented
        return (self.p, self.weights, self._model) == (other.p, other.weights, other._model)

    def __hash__(self) -> int:
        return hash((self.p, self.weights, self._model))

    def __repr__(self) -> str:
        given = ({"weights": self._weights} if self._weights else {}) | self._model.given()
        options = (f", {key}={_as_code(value)}" for key, value in given.items())
        return f"Network({list(map(text, self._p))}{''.join(options)})"

    def __str__(self) -> str:
        if self.size > _SHOWN_AGENTS:
            return f"{self.size} agents"
        weights = {"weights": self.weights} if set(self.weights) != {1} else {}
        given = {"p": self.p} | weights | self._model.given()
        return ", ".join(
            f"{key}=({', '.join(map(_as_text, value))})"
            if isinstance(value, tuple)
            else f"{key}={value}"
            for key, value in given.items()
        )


NetworkLike: TypeAlias = Network | Iterable[Real]


def _read_max_age(value: Any) -> int:
    age = whole(value, "max_age")
    if age > _LARGEST_MAX_AGE:
        raise InputError(f"max_age can be at most {_LARGEST_MAX_AGE:,}, not {age}; leave it out")
    return age


def _as_text(value: Any) -> str:
    return text(value) if isinstance(value, Fraction) else str(value)


def _as_code(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    return [text(item) if isinstance(item, Fraction) else item for item in value]


def costs_of(network: Network) -> tuple[Cost, ...]:
    """Return each agent's cost, which is the age by default."""
    return model_of(network).costs or (AGE,) * network.size


def has_costs(network: Network) -> bool:
    """Say whether some cost is not the age."""
    return model_of(network).costs is not None and set(costs_of(network)) != {AGE}


def _for_each(bursts: Bursts, count: int) -> Bursts:
    p_bad, to_bad, to_good = spread_bursts(bursts, count)
    return Bursts(p_bad, to_bad, to_good, bursts.observed)


def model_of(network: Network) -> Model:
    """Return a network's options."""
    return network._model  # noqa: SLF001


def agents_of(network: Network) -> list[Agent]:
    """Return the built-in chains, as if no age stopped, for formulas that know them.

    All other code uses `chains_of`.
    """
    chains = chains_of(network)
    if network.max_age is not None:
        chains = [cast(Stopped, chain).free for chain in chains]
    return cast(list[Agent], chains)


def chains_of(network: Network) -> list[LocalChain]:
    """Return each agent's own chain."""
    if getattr(network, "_chains", None) is None:
        network._chains = _built_in_chains(network)  # noqa: SLF001
    return network._chains  # noqa: SLF001


def _built_in_chains(network: Network) -> list[LocalChain]:
    count = network.size
    observed = is_observed(network)
    arrivals = network.arrivals or (_ONE,) * count
    if network.bursts:
        bursts = spread_bursts(network.bursts, count)
    else:
        bursts = [network.p, (_ZERO,) * count, (_ONE,) * count]
    agents: list[LocalChain] = []
    for p, arrival, p_bad, to_bad, to_good in zip(network.p, arrivals, *bursts, strict=True):
        if to_bad == 0 or (p_bad == p and not observed):  # a bad state that changes nothing
            p_bad, to_bad, to_good = p, _ZERO, _ONE
        buffer = network.buffer and arrival < 1
        agents.append(Agent(p, p_bad, to_bad, to_good, arrival, buffer, observed))
    if network.max_age is not None:
        return [Stopped(agent, network.max_age) for agent in agents]
    return agents


def alone(network: Network, agent: int) -> Network:
    """Return the network of one agent, with its weight and its cost."""
    own = agents_of(network)[agent]
    return Network(
        [own.p],
        weights=network.weights[agent],
        costs=costs_of(network)[agent],
        arrivals=own.arrival,
        buffer=network.buffer,
        bursts=Bursts(own.p_bad, own.to_bad, own.to_good) if own.to_bad else None,
        max_age=network.max_age,
    )


def options_of(network: Network) -> dict[str, Any]:
    """Return the options that a network was given, by the names of their flags."""
    found, bursts = model_of(network).given(), network.bursts
    if found.pop("bursts", None) and bursts:
        found |= {
            name: getattr(bursts, name) for name in ("p_bad", "to_bad", "to_good", "observed")
        }
    return found


def options_as_floats(network: Network) -> dict[str, Any]:
    """Return `options_of` for JSON and exports."""
    return {
        k: [*map(repr if k == "costs" else float, v)] if isinstance(v, tuple) else v
        for k, v in options_of(network).items()
    }


def channels_of(network: Network) -> int:
    """Return the channels that can be in use."""
    return min(network.channels, network.size)


def is_observed(network: Network) -> bool:
    return network.bursts is not None and network.bursts.observed


def has_arrivals(network: Network) -> bool:
    """Say whether some slot can be without a fresh packet."""
    return network.arrivals is not None and min(network.arrivals) < 1


def has_bursts(network: Network) -> bool:
    """Say whether some link changes its success probability."""
    return network.bursts is not None and any(a.p != a.p_bad for a in agents_of(network))


def takes_turns(network: Network) -> bool:
    """Say whether the ages alone decide on one agent, as in the plain model."""
    return features_of(network) <= PLAIN_FEATURES | {"bursts"} and not is_observed(network)


def features_of(network: Network) -> frozenset[str]:
    """Name all that sets a network apart from that of Schöffauer and Wunder.

    Every option that was given counts, also one that is added later, unless it is known here to
    change nothing. So an engine has to support an option by name before it gets such a network.
    """
    model = network._model  # noqa: SLF001
    if model is PLAIN:
        return _NO_FEATURES
    options = set(model.given()) - _OPTIONS_OF_CHAINS
    if channels_of(network) == 1:
        options.discard("channels")
    return chain_features(network) | options


def chain_features(network: Network) -> frozenset[str]:
    """Return the features that lie wholly within the agents' own chains."""
    return _NO_FEATURES.union(*(chain.features for chain in chains_of(network)))


def without_max_age(network: Network) -> Network:
    """Return the same network with ages that go on."""
    if network.max_age is None:
        return network
    model = model_of(network)._replace(max_age=None)
    return Network(network.p, weights=network.weights, **model._asdict())


def read_network(p: NetworkLike, weights: PerAgent | None, costs: Any = None) -> Network:
    """Return the network that a function's arguments describe."""
    if not isinstance(p, Network):
        return Network(p, weights=weights, costs=costs)
    if weights is None and costs is None:
        return p
    own: dict[str, Any] = {"weights": p._weights} | model_of(p)._asdict()  # noqa: SLF001
    for name, value in (("weights", weights), ("costs", costs)):
        if value is not None and own[name] is not None:
            raise InputError(f"{name} are given twice, in the Network and beside it; keep one")
        own[name] = own[name] if value is None else value
    network = Network(p.p, **own)
    return with_labels(network, require_labels(p, weights=weights, costs=costs))


def agent_labels(network: Network) -> Labels | None:
    """Return the agents' labels, if the network's numbers came with any."""
    return getattr(network, "_labels", None)  # a pickle may lack them


def with_labels(network: Network, labels: Labels | None) -> Network:
    """Label the agents of a network that was just made."""
    network._labels = labels  # noqa: SLF001
    return network


def require_labels(network: Network, **inputs: Any) -> Labels | None:
    """Raise unless inputs with an entry for each agent agree in their labels with the network."""
    named = {name: labels_of(values) for name, values in inputs.items()}
    return shared_labels({"the network": agent_labels(network)} | named)


def read_per_agent(network: Network, values: Any, what: str, least: int = 1) -> tuple[int, ...]:
    """Validate one whole number for each agent."""
    require_labels(network, **{what: values})
    return one_each(values, network.size, what, least)


def read_weights(weights: PerAgent | None, agents: int) -> tuple[Fraction, ...]:
    """Validate users' weights; None means 1 for every agent."""
    return spread(
        _ONE if weights is None else read_each(weights, "weights", read_weight), agents, "weights"
    )


def read_agent(network: Network, value: Any) -> int:
    """Validate an agent's number."""
    agent = whole(value, "agent", least=0)
    if agent >= network.size:
        raise InputError(f"agent must be 0 to {network.size - 1} (from 0), not {value!r}")
    return agent


def agent_name(agent: int) -> str:
    """Name an agent in a message that both the library and the command line show."""
    return f"agent {agent + 1} (index {agent})"
