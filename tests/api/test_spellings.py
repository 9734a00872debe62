"""Names and ranges as people type them, and output that cannot go where it is sent."""

import json
import os
import subprocess
import sys

import pytest

import aoi_fast as aoi
from aoi_fast._studies.sweep import axes

SPELLINGS = {
    "maxweight": ["Max-Weight", "max_weight", " MAX WEIGHT ", "max–weight"],
    "round-robin": ["Round Robin", "roundrobin", "RoundRobin", "round_robin"],
}
needs_devices = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's devices")


@pytest.mark.slow
@pytest.mark.parametrize("name", SPELLINGS)
def test_names(name, cli):
    for spelling in SPELLINGS[name]:
        assert aoi.solve([0.6, 0.2], spelling).policy == name
        assert aoi.sweep([[0.6, 0.2]], spelling)[0]["policy"] == name
        assert (
            json.loads(cli("solve", 0.6, 0.2, "--policy", spelling, "--json")[1])["policy"] == name
        )


def test_a_range_of_whole_numbers_has_the_step_one(cli):
    rows = json.loads(cli("sweep", 0.5, "--agents", "2:30", "--policy", "greedy", "--json")[1])
    assert [row["agents"] for row in rows] == list(range(2, 31))
    assert [n.channels for n in aoi.sweep_points(1, 1, 1, channels="1:2,3")] == [1, 2, 3]
    for wrong in ({"agents": "5:2"}, {"agents": "2:4.5"}, {"arrivals": "0.1:0.9"}):
        with pytest.raises(aoi.InputError, match="first:last:step"):
            aoi.sweep_points(0.5, **wrong)


@pytest.mark.parametrize(
    ("links", "agents"),
    [
        (["0.5"], "2:1000000:1"),
        (["0.5"], "2,3:1000000"),
        (["0.5"], range(2, 10**6)),
        (["1e-6:1:1e-6", "1e-6:1:log1000000"], None),
    ],
)
def test_too_many_points_are_refused_before_any_is_listed(links, agents, monkeypatch):
    def unread(size, largest, values):
        assert size < 10 or iter(values) is values
        return original(size, largest, values)

    original = axes.Axis
    monkeypatch.setattr(axes, "Axis", unread)
    with pytest.raises(aoi.LimitError, match="rows"):
        aoi.sweep_points(*links, agents=agents)


def test_an_average_says_what_it_is(cli):
    assert "\naverage age " in cli("solve", 0.9, 0.8, "--cost", "power:2")[1]
    assert "\naverage age " in cli("optimal", 0.9, 0.8)[1]
    assert "\naverage cost " in cli("optimal", 0.9, 0.8, "--cost", "power:2")[1]


@pytest.mark.slow
@needs_devices
@pytest.mark.parametrize("command", ["solve 0.5", "--help"])
def test_a_full_stdout(command):
    with open("/dev/full", "w") as full:
        arguments = [sys.executable, "-m", "aoi_fast", *command.split()]
        found = subprocess.run(arguments, stdout=full, stderr=subprocess.PIPE, text=True)
    assert found.returncode == 2
    assert found.stderr == "error: cannot write to stdout: No space left on device\n"


@needs_devices
@pytest.mark.parametrize("command", ["solve", "optimal", "sweep"])
def test_a_stream_is_no_file(command, cli):
    status, out, err = cli(command, 0.6, 0.2, "--out", "/dev/stdout")
    assert (status, out) == (2, "")
    assert "a device or a stream" in err
