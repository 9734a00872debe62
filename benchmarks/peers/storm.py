"""The model checker Storm, on the capped chain written in the PRISM language."""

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


def configure(settings):
    developer.set_from_exploded_string(settings.split())


def long_run_average(p, caps, *, optimal=False):
    """Build the model and check it, as a user has to for each new network."""
    environment = developer.EnvironmentBuilder.build_environment()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "model.prism"
        file.write_text(_model(p, caps, optimal))
        program = stormpy.parse_prism_program(str(file))
    (formula,) = stormpy.parse_properties("Rmin=? [LRA]" if optimal else "R=? [LRA]", program)
    model = stormpy.build_model(program, [formula])
    result = stormpy.model_checking(model, formula, environment=environment)
    return float(result.get_value(model.initial_states[0]))
