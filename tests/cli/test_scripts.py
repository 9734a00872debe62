"""`--policy FILE.py:NAME` and `--max-age`."""

import json
import shlex
import sys
from pathlib import Path

import pytest
from support import close

import aoi_fast as aoi
from aoi_fast._cli import scripts

NETWORK = "0.6", "0.3", "--max-age", "5"
RULES = """\
from __future__ import annotations
import dataclasses
import aoi_fast as aoi
open("ran", "a").write("x")
print("loading")

@dataclasses.dataclass
class Agent:
    first: int
    def act(self, ages):
        return int(ages[self.first] < ages[1])

def oldest(ages):
    return int(ages.argmax())

agent = Agent(0)
batched = aoi.FunctionPolicy(lambda rows: rows.argmax(axis=1), vectorized=True)
number = 3
if __name__ == "__main__":
    raise SystemExit("training")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("rules.py").write_text(RULES)


@pytest.fixture(scope="module")
def greedy():
    return close(aoi.solve(aoi.Network([0.6, 0.3], max_age=5), "greedy").mean(), 1e-11)


@pytest.mark.parametrize("name", ["oldest", "batched", "agent.act"])
def test_a_function_or_a_policy_is_loaded(cli, greedy, name):
    result = json.loads(cli("solve", *NETWORK, "--policy", f"rules.py:{name}", "--json")[1])
    assert (result["policy"], result["max_age"], result["mean"]) == (f"rules.py:{name}", 5, greedy)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (r"C:\work\rules.py:f", (r"C:\work\rules.py", "f")),
        ("C:rules.PY:f", ("C:rules.PY", "f")),
        (r"C:\work\rules.py", None),
        (r"C:\work\table.csv", None),
        ("old.py:v2/table.csv", None),
    ],
)
def test_a_drive_is_no_name(text, parts):
    assert scripts.parts_of(text) == parts


@pytest.mark.parametrize(
    ("source", "policy", "message"),
    [
        ("", "none.py:f", "cannot read none.py"),
        ("", "a.py:", "name of a function"),
        ("def g(a): pass", "a.py:f", "does not define f; it has g"),
        ("f = 3", "a.py:f", "not of the type int"),
        ("class f: pass", "a.py:f", "is a class"),
        ("\ndef f(:", "a.py:f", "SyntaxError in line 2"),
        ("\n\nraise KeyError('a\\nb')", "a.py:f", "KeyError in line 3"),
        ("raise OSError('a\\nb')", "a.py:f", "OSError in line 1: a b"),
        ("import no_such_neighbour", "a.py:f", "no_such_neighbour"),
        ("raise SystemExit(0)", "a.py:f", "SystemExit in line 1"),
        ("def f(a): return 7", "a.py:f", "observation [1, 1]"),
    ],
)
def test_a_fault_gets_one_line(cli, source, policy, message):
    Path("a.py").write_text(source)
    status, out, err = cli("solve", *NETWORK, "--policy", policy)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_nothing_else_runs_code(cli):
    assert "write rules.py:NAME" in cli("solve", *NETWORK, "--policy", "rules.py")[2]
    Path("name.txt").write_text("aoi-fast policy 2\nname 1\nrules.py:oldest\nend\n")
    assert cli("solve", *NETWORK, "--policy", "name.txt")[0] == 2
    network = aoi.Network([0.6, 0.3], max_age=5)
    with pytest.raises(aoi.InputError, match="unknown policy"):
        aoi.solve(network, "rules.py:oldest")
    aoi.sweep([network], {"rules.py:oldest": lambda ages: 0}, out="a.csv")
    assert "left as it is" in cli("sweep", *NETWORK, "--out", "a.csv")[2]
    assert aoi.read_sweep("a.csv")[0]["policy"] == "rules.py:oldest"
    assert not Path("ran").exists()


def test_each_file_gets_its_own_neighbours(cli):
    for agent, name in enumerate("ab"):
        Path(name).mkdir()
        Path(name, "choice.py").write_text(f"AGENT = {agent}")
        Path(name, "rule.py").write_text("import choice\ndef f(ages): return choice.AGENT")
    out = cli("sweep", *NETWORK, "--policy", "a/rule.py:f", "--policy", "b/rule.py:f", "--json")[1]
    first, second = json.loads(out)
    assert (first["mean2"], second["mean1"]) == close((5, 5), 1e-12)


def test_a_function_may_import_its_neighbour_late(cli, greedy):
    Path("late.py").write_text(
        "def f(ages):\n    import rules\n    return rules.batched.decide(ages)"
    )
    out = cli("solve", *NETWORK, "--policy", "late.py:f", "--json")[1]
    assert json.loads(out.removeprefix("loading"))["mean"] == greedy


def test_compare_says_which_gaps_are_proved_and_runs_a_file_once(cli):
    out = cli("compare", 0.9, 0.8, "--policy", "rules.py:oldest", "--policy", "rules.py:batched")[1]
    lines = {line.split()[0]: line for line in out.splitlines()}
    assert lines["rules.py:oldest"].endswith("an estimate")
    assert lines["greedy"].endswith("proved")
    assert Path("ran").read_text() == "x"


def test_max_age_is_an_axis(cli, greedy):
    out = cli("sweep", 0.6, 0.3, "--max-age", "3:5,9", "--policy", "rules.py:oldest", "--json")[1]
    rows = json.loads(out)
    assert ([row["max_age"] for row in rows], rows[2]["mean"]) == ([3, 4, 5, 9], greedy)


def test_a_refusal_advises_a_simulation_with_the_same_function(cli):
    given = "0.6 0.3 --max-age 5 --policy rules.py:oldest"
    status, _, err = cli("solve", *given.split(), "--memory", "1KiB")
    assert (status, err.rpartition("aoi-fast ")[2]) == (2, f"simulate {given}\n")
    out = cli(*shlex.split(err.rpartition("aoi-fast ")[2]), "--steps", 10**4, "--json")[1]
    assert json.loads(out)["max_age"] == 5


@pytest.mark.slow
def test_the_panel_of_differences(cli):
    assert cli("solve", *NETWORK, "--plot", "a.svg", "--panel", "differences")[0] == 0
    assert "differs from optimal" in Path("a.svg").read_text()
    options = "--against", "rules.py:oldest", "--panel", "differences"
    assert cli("solve", *NETWORK, "--plot", "a.svg", *options)[0] == 0
    assert "differs from rules.py:oldest" in Path("a.svg").read_text()
