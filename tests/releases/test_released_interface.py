"""Programs written against a release keep working: the interface may grow, but never change."""

import json

import interface
import pytest
from support import STORED

FILES = sorted((STORED).glob("interface-*.json"))


@pytest.fixture(params=FILES, ids=lambda file: file.stem)
def released(request):
    return json.loads(request.param.read_text())


def accepts_the_calls_of(old, new):
    if old is None or new is None:
        return old is new
    positional = [entry for entry in old if "POSITIONAL" in entry[1]]
    added = [entry for entry in new if entry not in old]
    return (
        new[: len(positional)] == positional
        and all(entry in new for entry in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def test_signatures(released):
    now = interface.signatures()
    broken = [
        name
        for name, old in released["signatures"].items()
        if name not in now or not accepts_the_calls_of(old, now[name])
    ]
    assert broken == []


def test_base_classes(released):
    now = interface.bases()
    assert [name for name, old in released["bases"].items() if set(old) - set(now[name])] == []


def test_flags(released):
    assert released["flags"].items() <= interface.flags().items()


@pytest.mark.slow
def test_json_keys_keep_their_places(released):
    for command, objects in released["json"].items():
        now = interface.json_keys(command)
        assert {kind: now[kind][: len(keys)] for kind, keys in objects.items()} == objects
