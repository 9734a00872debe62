"""Move probability along the edges between roots."""

from aoi_fast._base.jit import Array, kernel
from aoi_fast._numerics.operations import accumulate


@kernel
def push(starts: Array, targets: Array, chances: Array, pending: Array, visits: Array) -> None:
    """Make one Gauss-Seidel pass: each root in turn passes on the mass that waits at it.

    Mass that moves to a later root goes on within this pass. None is gained or lost.
    """
    for root in range(len(visits)):
        mass = pending[root]
        visits[root], pending[root] = mass, 0.0
        for edge in range(starts[root], starts[root + 1]):
            pending[targets[edge]] += mass * chances[edge]


@kernel
def backflow(starts: Array, targets: Array, chances: Array, visits: Array, pending: Array) -> None:
    """Add to `pending` what a pass with these visits leaves waiting."""
    for root in range(len(visits)):
        for edge in range(starts[root], starts[root + 1]):
            if targets[edge] <= root:
                pending[targets[edge]] += visits[root] * chances[edge]


@kernel
def group_flows(
    starts: Array, targets: Array, chances: Array, visits: Array, groups: Array, flows: Array
) -> None:
    """Add up the flows between groups of roots."""
    for root in range(len(visits)):
        group, chance = groups[root], 0.0  # neighbouring edges mostly end in the same group
        for edge in range(starts[root], starts[root + 1]):
            if groups[targets[edge]] != group:
                accumulate(flows, groups[root], group, visits[root] * chance)
                group, chance = groups[targets[edge]], 0.0
            chance += chances[edge]
        accumulate(flows, groups[root], group, visits[root] * chance)


@kernel
def cyclic_orders(ages: Array, agents: int, groups: Array) -> None:
    """Number each root by the cyclic order of the ages of its first `agents` agents."""
    for root in range(len(ages)):
        first, code = ages[root, 0], 0
        for agent in range(2, agents):  # insert each agent among the earlier ones
            own, place = ages[root, agent], 0
            for other in range(1, agent):
                rival = ages[root, other]
                place += (first <= rival) + (rival <= own) + (own < first) == 2
            code = code * agent + place
        groups[root] = code


@kernel
def mark_reached(starts: Array, targets: Array, source: int, reached: Array, queue: Array) -> int:
    """Mark the roots that `source` reaches, list them in `queue`, and return their number."""
    reached[source], queue[0] = True, source
    done, count = 0, 1
    while done < count:
        root = queue[done]
        done += 1
        for edge in range(starts[root], starts[root + 1]):
            if not reached[targets[edge]]:
                reached[targets[edge]], queue[count] = True, targets[edge]
                count += 1
    return count


@kernel
def mark_leading(starts: Array, targets: Array, marked: Array) -> None:
    """Mark every root from which a marked one can be reached."""
    changed, direction = True, 1
    while changed:
        changed, direction = False, -direction
        for step in range(len(marked)):
            root = step if direction > 0 else len(marked) - 1 - step
            edge = starts[root]
            while not marked[root] and edge < starts[root + 1]:
                if marked[targets[edge]]:
                    marked[root] = changed = True
                edge += 1


@kernel
def measure(step: Array, masses: Array, noise: float) -> tuple[float, float]:
    """Return the 1-norm of a step, and the part of it beyond each mass's relative `noise`."""
    size = excess = 0.0
    for root in range(len(step)):
        size += abs(step[root])
        excess += max(abs(step[root]) - noise * masses[root], 0.0)
    return size, excess
