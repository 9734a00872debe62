"""The four named index rules, decided in integers."""

import math
from collections.abc import Callable

import numpy as np

from .._kernels.jit import Array, compiled
from .._kernels.thresholds import rule_thresholds
from .._network import Network
from .ranked import RankedPolicy

# With p = top / bottom, each index is w·(α·a² + β·a) / bottom for the (α, β) given here.
RULES: dict[str, Callable[[int, int], tuple[int, int]]] = {
    "maxweight": lambda top, bottom: (0, top),
    "greedy": lambda top, bottom: (0, bottom),
    "quadratic": lambda top, bottom: (top, 2 * top),
    "whittle": lambda top, bottom: (top, 2 * bottom - top),
}
_INT64_SAFE = 1 << 59


class NamedRule(RankedPolicy):
    """A named rule, bound to a network's probabilities and weights. It equals its name."""

    def __init__(self, name: str, network: Network) -> None:
        self._name = name
        rule = RULES[name]
        parts = []
        common = 1
        for p, weight in zip(network.p, network.weights, strict=True):
            top, bottom = p.as_integer_ratio()
            weight_top, weight_bottom = weight.as_integer_ratio()
            parts.append((rule(top, bottom), weight_top, bottom * weight_bottom))
            common = math.lcm(common, bottom * weight_bottom)
        self._terms = [
            (alpha * top * common // bottom, beta * top * common // bottom)
            for (alpha, beta), top, bottom in parts
        ]
        self._agents = len(parts)
        if self._agents == 2:
            first, second = self._terms
            if first[0] >= second[0] and first[1] >= second[1]:
                self._patient_agent = 1
            elif first[0] <= second[0] and first[1] <= second[1]:
                self._patient_agent = 0

    def _index(self, agent: int, age: int) -> int:
        alpha, beta = self._terms[agent]
        return (alpha * age + beta) * age

    def _indices(self, agent: int, count: int) -> Array:
        alpha, beta = self._terms[agent]
        fits = self._index(agent, count) < _INT64_SAFE
        ages = np.arange(1, count + 1).astype(np.int64 if fits else object)
        return (alpha * ages + beta) * ages

    def _first_age(self, agent: int, level: int) -> int:
        """Return the first age at which an agent's index is at least `level`."""
        alpha, beta = self._terms[agent]
        if alpha == 0:
            return -(-level // beta)
        return (math.isqrt(beta * beta + 4 * alpha * level - 1) - beta) // (2 * alpha) + 1

    def _age_ratio(self, agent: int, served: int) -> float:
        """Bound a_agent / a_served over the states in which `served` is served."""
        (alpha, beta), (served_alpha, served_beta) = self._terms[agent], self._terms[served]
        return max(math.sqrt(served_alpha / alpha) if alpha else 0.0, served_beta / beta)

    def _threshold(self, agent: int, other_age: int, cap: int) -> int:
        # Indices are integers, so the second agent, which loses ties, needs one more.
        return min(self._first_age(agent, self._index(1 - agent, other_age) + agent), cap)

    def _thresholds(self, agent: int, count: int, cap: int) -> Array:
        level = self._index(1 - agent, max(count, 1))
        if max(level, *self._terms[agent]) >= _INT64_SAFE:
            return super()._thresholds(agent, count, cap)
        out = np.empty(count, np.int64)
        compiled(rule_thresholds)(*self._terms[agent], *self._terms[1 - agent], agent, out)
        return out if count == 0 or out[-1] <= cap else np.minimum(out, cap)

    def _starved(self, network: Network) -> None:
        """Every index grows without end, so no agent starves."""

    def _twins(self) -> list[list[int]]:
        groups: dict[tuple[int, int], list[int]] = {}
        for agent, terms in enumerate(self._terms):
            groups.setdefault(terms, []).append(agent)
        return list(groups.values())

    def _identity(self) -> str:
        return f"{self._name}{self._terms}"

    def __eq__(self, other: object) -> bool:
        if isinstance(other, NamedRule):
            return self._identity() == other._identity()
        return self._name == other if isinstance(other, str) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._name)

    def __str__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return repr(self._name)
