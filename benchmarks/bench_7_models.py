"""The wider models under MaxWeight, against general methods on the capped chain."""

from functools import partial
from typing import NamedTuple

import pytest

import aoi_fast as aoi

from .peers import chain, optional, wider


class Case(NamedTuple):
    network: aoi.Network
    tol: float
    caps: tuple  # the smallest that reach the tolerance

    @property
    def agents(self):
        network, bursts = self.network, self.network.bursts
        found = [{"p": float(p)} for p in network.p]
        for k, agent in enumerate(found):
            if network.arrivals:
                agent |= {"arrival": float(network.arrivals[k]), "buffer": network.buffer}
            if bursts:
                agent["bursts"] = tuple(
                    float(v[k]) for v in (bursts.p_bad, bursts.to_bad, bursts.to_good)
                )
        return found


def bursty(count):
    numbers = [0.9, 0.7, 0.8], [0.1, 0.2, 0.2], [0.1, 0.2, 0.1], [0.3, 0.4, 0.4]
    p, *switches = (values[:count] for values in numbers)
    return aoi.Network(p, bursts=aoi.Bursts(*switches))


CASES = {
    "Three agents, two channels": Case(
        aoi.Network([0.9, 0.5, 0.3], channels=2), 1e-9, (10, 31, 61)
    ),
    "Five agents, two channels": Case(
        aoi.Network([0.9, 0.8, 0.7, 0.6, 0.5], channels=2), 1e-6, (9, 11, 14, 17, 22)
    ),
    "Three agents, no buffer": Case(
        aoi.Network([0.9, 0.7, 0.8], arrivals=[0.5, 0.8, 0.6], buffer=False), 1e-9, (36, 28, 34)
    ),
    "Two agents, bursts": Case(bursty(2), 1e-10, (50, 53)),
    "Three agents, bursts": Case(bursty(3), 1e-8, (41, 45, 40)),
    "Two agents, a buffer": Case(aoi.Network([0.9, 0.6], arrivals=0.5), 1e-8, (27, 28)),
    "Three agents, a buffer": Case(aoi.Network([0.9, 0.7, 0.6], arrivals=0.5), 1e-4, (13, 14, 16)),
}
SOLVERS = {
    "aoi_fast": lambda case: aoi.solve(case.network, tol=case.tol).mean(),
    "SciPy power iteration": lambda case: chain.iterated(
        *wider.maxweight_chain(case.agents, case.caps, case.network.channels), case.tol
    ),
    "Storm": lambda case: optional.storm(
        case.agents, case.caps, f"--precision {case.tol / 10}", channels=case.network.channels
    ),
}


@pytest.mark.parametrize(("title", "name"), [(title, name) for title in CASES for name in SOLVERS])
def test_models(measure, title, name):
    case, solver = CASES[title], SOLVERS[name]
    truth = aoi.solve(case.network, tol=case.tol / 20).mean()
    small = CASES["Two agents, bursts"]._replace(tol=case.tol, caps=(5, 5))
    measure(
        f"{title}, to {case.tol:g}",
        name,
        partial(solver, case),
        truth,
        warm_up=partial(solver, small),
    )


def test_optimum_with_a_buffer(measure):
    job = partial(aoi.optimal_policy, CASES["Two agents, a buffer"].network, tol=1e-8)
    measure("The optimum of two agents with a buffer, to 1e-8", "aoi_fast", job)
