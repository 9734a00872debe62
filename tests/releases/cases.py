"""Jobs for every engine, and the questions that are asked of them.

Run as a script under a release, this prints the answers that later code has to repeat.
"""

import json
import random
import warnings
from fractions import Fraction

import numpy as np

import aoi_fast as aoi

RULES = ["maxweight", "greedy", "quadratic", "whittle", "sqrt"]
BURSTS = {"p_bad": 0.2, "to_bad": 0.1, "to_good": 0.4}
OUTAGES = {"p_bad": 0, "to_bad": 0.05, "to_good": 0.5}
MODELS = [
    {"channels": 2},
    {"arrivals": 0.7, "buffer": False},
    {"arrivals": 0.8},
    {"bursts": BURSTS},
    {"bursts": OUTAGES | {"observed": True}},
    {"bursts": BURSTS | {"observed": True}, "arrivals": 0.8, "buffer": False},
    {"bursts": BURSTS, "channels": 2},
]
COSTS = [["Power", 2], ["Power", 1.5], ["Deadline", 4], ["Exponential", 1.2]]
OWN_POLICIES = {
    "curve": lambda count: aoi.SwitchingCurve([1, 1, 2, 4, 4, 7], slope=2),
    "index": lambda count: aoi.IndexPolicy(lambda agent, age: (agent + 2) * age**1.5),
    "local index": lambda count: aoi.IndexPolicy(lambda agent, a, z: (agent + 2) * a - z / 2),
    "table": lambda count: aoi.DecisionTable(
        np.argmax([(k + 3) * (a + 1) for k, a in enumerate(np.indices([40] * count))], axis=0)
    ),
    "cyclic": lambda count: aoi.Cyclic([*range(count), 0]),
}


def listed_cases():
    """Return the jobs, which a seed fixes."""
    draw, cases = random.Random(2206), []

    def add(call, count, policy, options=None, *, weakest=0.3, **arguments):
        p = [round(draw.uniform(weakest, 0.99), 2) for _ in range(count)]
        weights = [draw.choice([1, 1, 2, 3]) for _ in range(count)]
        network = {"p": p, "weights": weights} | (options or {})
        cases.append({"call": call, "network": network, "policy": policy, **arguments})

    for policy in [*RULES, "curve", "index", "table", "round-robin", "randomized", "cyclic"]:
        add("solve", 2, policy, weakest=0.05)
        add("solve", 2, policy, {"p": [0.9, 0.01]} if policy != "table" else None)
        add("simulate", 2, policy)
        if policy != "curve":
            add("solve", 3, policy)
            add("solve", 4, policy, weakest=0.6, tol=1e-7)
            add("forecast", 3, policy)
    for rule in RULES:
        add("solve", 5, rule, weakest=0.75, tol=1e-4)
        add("solve", 3, rule, truncation=9)
        add("solve", 2, rule, truncation=25)
        add("solve", 4, rule, {"p": [1] * 4})
        add("solve", 3, rule, {"p": [0.9, 0.9, 0.6], "weights": 1})
        add("solve", 3, rule, {"p": [0.999, 0.99, 0.995]})
        add("certify", 2, rule, digits=40)
        add("certify", 3, rule, weakest=0.6, digits=18)
    add("solve", 1, "maxweight")
    add("solve", 2, "maxweight", {"p": [0.9, 1e-9]})
    add("solve", 7, "maxweight", weakest=0.98)
    add("solve", 12, "greedy", {"weights": 1})
    for model in MODELS:
        count = 2 + ("channels" in model)
        for policy in ["maxweight", "greedy", "sqrt", "index", "round-robin", "randomized"]:
            add("solve", count, policy, model, weakest=0.6, tol=1e-8)
        add("solve", 1, "maxweight", model)
        add("solve", 3, "maxweight", model, weakest=0.8, tol=1e-4)
        add("solve", count, "local index", model, weakest=0.6, tol=1e-6)
        add("forecast", count, "maxweight", model)
        add("forecast", count, "round-robin", model)
        add("simulate", 6, "maxweight", model)
        if model.get("buffer") is False or "arrivals" not in model:
            add("certify", count, "maxweight", model, weakest=0.8, digits=7)
        if model.get("bursts") != BURSTS:
            add("optimal", count, None, model, weakest=0.6, tol=1e-6)
    add("solve", 2, "curve", {"bursts": BURSTS})
    add("solve", 3, "table", {"bursts": BURSTS}, weakest=0.8, tol=1e-5)
    for cost in COSTS:
        for count, policy in [(2, "maxweight"), (2, "whittle"), (3, "sqrt"), (4, "round-robin")]:
            if policy != "whittle" or cost[0] != "Deadline":
                add("solve", count, policy, {"cost": cost}, weakest=0.7)
        add("solve", 2, "maxweight", {"cost": cost, "arrivals": 0.8}, weakest=0.7)
        add("optimal", 2, None, {"cost": cost}, weakest=0.6)
        add("optimal", 3, None, {"cost": cost}, weakest=0.7, tol=1e-6)
        add("forecast", 2, "maxweight", {"cost": cost})
    add("optimal", 2, None, {"cost": COSTS[0], "arrivals": 0.8, "buffer": False}, tol=1e-6)
    for count in [1, 2, 2, 2, 3, 3, 3, 4]:
        add("optimal", count, None, weakest=0.15 * count)
    return cases


def network_of(options):
    options = dict(options)
    if cost := options.pop("cost", None):
        options["costs"] = getattr(aoi.costs, cost[0])(cost[1])
    if bursts := options.pop("bursts", None):
        options["bursts"] = aoi.Bursts(**bursts)
    return aoi.Network(**options)


def _solved(network, policy, **options):
    found, last = aoi.solve(network, policy, **options), network.size - 1
    answers = {
        "total": found.mean(),
        "error": found.error_bound,
        "is proved": found.bound_is_proved,
        "mean": found.mean(last),
        "share": found.share(0),
        "peak age": found.peak_age(0),
        "variance": found.variance(last),
        "tail": found.tail(last, 2),
    }
    if network.costs:
        answers |= {"cost": found.cost(), "cost error": found.cost_error_bound}
    return answers


def _exact(end):
    mantissa, exponent = end.man_exp
    return str(int(mantissa) * Fraction(2) ** int(exponent))


def _certified(network, policy, digits):
    proof = aoi.certify(aoi.solve(network, policy, tol=1e-3), digits)
    answers = {"total": proof.mean(), "tail": proof.tail(0, 3)}
    return {name: [_exact(ends.lower), _exact(ends.upper)] for name, ends in answers.items()}


def _optimal(network, _, **options):
    best = aoi.optimal_policy(network, **options)
    return {"bracket": [best.cost_lower, best.cost_upper], "is proved": best.upper_is_proved}


def _forecast(network, policy):
    found = aoi.forecast(network, range(2, network.size + 2), 15, policy)
    return {"total": found.mean()[-1], "cost": found.cost()[-1], "tail": found.tail(0, 2)[-1]}


def _simulated(network, policy):
    run = aoi.simulate(network, policy, steps=400_000, seed=1)
    return {"total": list(run.confidence(level=0.9999))}


def answers_to(case):
    options = dict(case)
    calls = {
        "solve": _solved,
        "certify": _certified,
        "optimal": _optimal,
        "forecast": _forecast,
        "simulate": _simulated,
    }
    call, network = calls[options.pop("call")], network_of(options.pop("network"))
    policy = options.pop("policy")
    if policy in OWN_POLICIES:
        policy = OWN_POLICIES[policy](network.size)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return call(network, policy, **options)


if __name__ == "__main__":
    lines = []
    for case in listed_cases():
        try:
            lines.append(json.dumps({"case": case, "answers": answers_to(case)}))
        except aoi.AoIError:  # what a release refused may be answered later
            continue
    print("[\n" + ",\n".join(lines) + "\n]")
