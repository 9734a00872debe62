"""The model checker Storm, on the capped chain written in the PRISM language."""

import itertools
import tempfile
from pathlib import Path

import stormpy
from stormpy import developer


def _model(p, caps, optimal):
    agents = range(len(p))
    index = [f"{round(1000 * p[i])} * a{i}" for i in agents]
    lines = ["mdp" if optimal else "dtmc", "module network"]
    lines += [f"a{i} : [1..{caps[i]}] init {i + 1};" for i in agents]
    older = [f"(a{i}'=min(a{i} + 1, {caps[i]}))" for i in agents]
    for i in agents:
        wins = [f"{index[i]} {'>' if j < i else '>='} {index[j]}" for j in agents if j != i]
        won = " & ".join([*older[:i], f"(a{i}'=1)", *older[i + 1 :]])
        guard = "true" if optimal else " & ".join(wins)
        lines.append(f"[] {guard} -> {p[i]} : {won} + 1 - {p[i]} : {' & '.join(older)};")
    cost = " + ".join(f"a{i}" for i in agents)
    return "\n".join([*lines, "endmodule", f"rewards true : {cost}; endrewards"])


def _wider_model(agents, caps, channels):
    """MaxWeight in a wider model. z is the packet's age or -1, and g is 1 for a good link."""
    count, lines, indices = len(caps), ["dtmc", "module network"], []
    for i, (agent, cap) in enumerate(zip(agents, caps, strict=True)):
        p_bad, to_bad, to_good = agent.get("bursts", (agent["p"], 0, 1))
        mean = p_bad + (agent["p"] - p_bad) * to_good / (to_bad + to_good)
        indices.append(f"(z{i} < 0 ? 0 : {round(1e6 * mean)} * (a{i} - z{i}))")
        lines += [
            f"a{i} : [1..{cap}] init 1;",
            f"z{i} : [-1..{cap}] init 0;",
            f"g{i} : [0..1] init 1;",
        ]

    def branches(i, is_served):
        agent, cap = agents[i], caps[i]
        p_bad, to_bad, to_good = agent.get("bursts", (agent["p"], 0, 1))
        p, rate = f"(g{i} = 1 ? {agent['p']} : {p_bad})", agent.get("arrival", 1)
        kept = f"(z{i} < 0 ? -1 : min(z{i} + 1, {cap - 1}))" if agent.get("buffer") else -1
        older, good = f"min(a{i} + 1, {cap})", f"(g{i} = 1 ? {1 - to_bad} : {to_good})"
        outcomes = (
            [(p, f"z{i} + 1", -1), (f"(1 - {p})", older, kept)] if is_served else [(1, older, kept)]
        )
        links = [(good, 1), (f"(1 - {good})", 0)] if to_bad else [(1, 1)]
        return [
            (f"{chance} * {x} * {y}", f"(a{i}'={age}) & (z{i}'={new}) & (g{i}'={link})")
            for chance, age, packet in outcomes
            for x, new in [(rate, 0), (1 - rate, packet)][: 1 + (rate < 1)]
            for y, link in links
        ]

    def is_served(i):
        ahead = (
            f"({indices[j]} {'>=' if j < i else '>'} {indices[i]} ? 1 : 0)"
            for j in range(count)
            if j != i
        )
        return f"(z{i} >= 0 & {' + '.join(ahead)} < {channels})"

    for served in itertools.product((False, True), repeat=count):
        if sum(served) <= channels:
            guard = " & ".join("!" * (not own) + is_served(i) for i, own in enumerate(served))
            moves = (
                zip(*move, strict=True)
                for move in itertools.product(*map(branches, range(count), served))
            )
            lines.append(
                f"[] {guard} -> "
                f"{' + '.join(' * '.join(x) + ' : ' + ' & '.join(u) for x, u in moves)};"
            )
    cost = " + ".join(f"a{i}" for i in range(count))
    return "\n".join([*lines, "endmodule", f"rewards true : {cost}; endrewards"])


def configure(settings):
    developer.set_from_exploded_string(settings.split())


def long_run_average(p, caps, *, optimal=False, channels=None):
    """Build the model and check it, as a user has to for each new network."""
    environment = developer.EnvironmentBuilder.build_environment()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "model.prism"
        file.write_text(_wider_model(p, caps, channels) if channels else _model(p, caps, optimal))
        program = stormpy.parse_prism_program(str(file))
    (formula,) = stormpy.parse_properties("Rmin=? [LRA]" if optimal else "R=? [LRA]", program)
    model = stormpy.build_model(program, [formula])
    result = stormpy.model_checking(model, formula, environment=environment)
    return float(result.get_value(model.initial_states[0]))
