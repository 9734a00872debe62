"""The model checker Storm, on the capped chain written in the PRISM language."""

import tempfile
from pathlib import Path

import stormpy

_MODEL = """
{kind}
formula older_x = min(x + 1, {caps[0]});
formula older_y = min(y + 1, {caps[1]});
module network
  x : [1..{caps[0]}] init 1;
  y : [1..{caps[1]}] init 2;
  [] {first} -> {p[0]} : (x'=1) & (y'=older_y) + 1 - {p[0]} : (x'=older_x) & (y'=older_y);
  [] {second} -> {p[1]} : (x'=older_x) & (y'=1) + 1 - {p[1]} : (x'=older_x) & (y'=older_y);
endmodule
rewards true : x + y; endrewards
"""


def long_run_average(p, caps, *, optimal, environment):
    """Build the model and check it, as a user has to for each new network."""
    weights = [round(1000 * value) for value in p]
    first = f"{weights[0]} * x >= {weights[1]} * y"
    guards = ("true", "true") if optimal else (first, f"!({first})")
    text = _MODEL.format(
        kind="mdp" if optimal else "dtmc", p=p, caps=caps, first=guards[0], second=guards[1]
    )
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "model.prism"
        file.write_text(text)
        program = stormpy.parse_prism_program(str(file))
    (formula,) = stormpy.parse_properties("Rmin=? [LRA]" if optimal else "R=? [LRA]", program)
    model = stormpy.build_model(program, [formula])
    result = stormpy.model_checking(model, formula, environment=environment)
    return float(result.get_value(model.initial_states[0]))
