"""The package's own policy format: readable text with a version. docs/files.md describes it."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import TypeAlias, cast

import numpy as np

from aoi_fast._api.names import known_policy
from aoi_fast._base.errors import InputError
from aoi_fast._base.exact import text
from aoi_fast._base.jit import Array
from aoi_fast._model.agent import Layout
from aoi_fast._model.policies.base import local_rule_of
from aoi_fast._model.policies.curve import SwitchingCurve
from aoi_fast._model.policies.decider import MASK_BITS
from aoi_fast._model.policies.open_loop import Cyclic, Randomized
from aoi_fast._model.policies.states import StateRule, StateTable
from aoi_fast._model.policies.table import DecisionTable

from .limits import require_cells

MAGIC = "aoi-fast policy"
# A file has the version that brought its kind, so that older releases read all that they can.
_KINDS = {"curve": 1, "table": 1, "cyclic": 2, "randomized": 2, "name": 2, "states": 2}
VERSION = max(_KINDS.values())
Storable: TypeAlias = SwitchingCurve | DecisionTable | Cyclic | Randomized | StateTable | str
Body: TypeAlias = list[tuple[int, list[str]]]  # the number and the words of each line
_PER_LINE = 20
_LONGEST_SCORE = 4000  # digits


def _wrapped(words: list[str]) -> Iterator[str]:
    return (" ".join(words[start : start + _PER_LINE]) for start in range(0, len(words), _PER_LINE))


def _number_lines(array: Array) -> Iterator[str]:
    return (" ".join(map(str, line.tolist())) for line in array.reshape(-1, array.shape[-1]))


def _parts(policy: Storable) -> tuple[str, str, Iterable[str]]:
    """Return a policy's comment, the line with its kind, and the lines after that."""
    match policy:
        case SwitchingCurve(values=values):
            note = (
                "x'(1), x'(2), ...: agent 1 is served when its age is at least x'(age of agent 2)."
            )
            body = [f"slope {text(policy.slope)}", *_wrapped(list(map(str, values)))]
            return note, f"curve {len(values)}", body
        case DecisionTable(array=array):
            note = "The agent served, from 1. The last agent's age runs along each line."
            return note, f"table {' '.join(map(str, array.shape))}", _number_lines(array + 1)
        case Cyclic(schedule=schedule):
            note = "The agent served in each slot, from 1. A + joins several, and 0 is nobody."
            slots = [
                "+".join(str(agent + 1) for agent in np.ravel(slot)) or "0" for slot in schedule
            ]
            return note, f"cyclic {len(slots)}", _wrapped(slots)
        case Randomized(probabilities=chances):
            note = "Each agent's probability of being served in a slot."
            return note, f"randomized {len(chances)}", _wrapped(list(map(text, chances)))
        case StateTable():
            rule = cast(StateRule, local_rule_of(policy))
            note = "agent: ages, packet ages, can be empty, links, score. Then Σ 2^(agent - 1)."
            parts = zip(rule.layouts, rule.scores, strict=True)
            head = [
                f"agent {' '.join(str(int(x)) for x in (*own.key, score))}" for own, score in parts
            ]
            lines = itertools.chain([f"channels {rule.channels}", *head], _number_lines(rule.masks))
            return note, f"states {' '.join(map(str, rule.masks.shape))}", lines
        case _:
            return "A named policy, which adapts to each network.", "name 1", [policy]


def native_lines(policy: Storable) -> Iterator[str]:
    """Yield the lines of a policy's file."""
    note, kind, body = _parts(policy)
    yield from (f"{MAGIC} {_KINDS[kind.split()[0]]}", f"# {note}", kind)
    yield from body
    yield "end"


def _integers(number: int, words: list[str], digits: int = 19) -> list[int]:
    """Return the whole numbers in a line, which has this number in the file."""
    joined = "".join(words)  # one test for a whole line is much faster than one for each word
    if joined.isascii() and joined.isdigit() and all(words) and max(map(len, words)) <= digits:
        return list(map(int, words))
    wrong = next((word for word in words if not re.fullmatch(f"[0-9]{{1,{digits}}}", word)), None)
    raise InputError(f"line {number} needs whole numbers, but has {wrong or 'none'!r}")


def _require_count(number: int, shape: tuple[int, ...], count: int) -> None:
    if count != math.prod(shape):
        raise InputError(f"line {number} announces {math.prod(shape)} values, but {count} follow")


def _read_states(number: int, shape: tuple[int, ...], body: Body) -> StateTable:
    head = body[: len(shape) + 1]
    names = ["channels", *["agent"] * len(shape)]
    numbers = [_integers(at, line[1:], _LONGEST_SCORE) for at, line in head]
    if [line[0] for _, line in head] != names or [*map(len, numbers)] != [1, *[5] * len(shape)]:
        raise InputError(
            f"line {number} must be followed by the channels, and a line for each agent"
        )
    (channels,), *agents = numbers
    layouts = [
        Layout(ages, packets, empty == 1, links) for ages, packets, empty, links, _ in agents
    ]
    are_valid = all(0 < own.packets <= own.ages and own.links in (1, 2) for own in layouts)
    if not are_valid or tuple(own.size for own in layouts) != shape or len(shape) > MASK_BITS:
        raise InputError(f"the agents' lines do not give the shape in line {number}")
    lines = []
    for at, line in body[len(head) :]:
        masks = _integers(at, line)
        if max(masks) >> len(shape) or max(map(int.bit_count, set(masks))) > channels:
            raise InputError(f"line {at} serves an agent or a channel that there is not")
        lines.append(bytes(masks))
    _require_count(number, shape, sum(map(len, lines)))
    table = np.frombuffer(b"".join(lines), np.uint8).reshape(shape).copy()
    return StateTable(StateRule(layouts, table, [own[-1] for own in agents], channels))


def _all_integers(number: int, shape: tuple[int, ...], body: Body) -> list[int]:
    values = [value for at, line in body for value in _integers(at, line)]
    _require_count(number, shape, len(values))
    return values


def _read_table(number: int, shape: tuple[int, ...], body: Body) -> DecisionTable:
    values = _all_integers(number, shape, body)
    agents = range(1, len(shape) + 1)
    if min(values) not in agents or max(values) not in agents:
        wrong = next(at for at, line in body if any(int(word) not in agents for word in line))
        raise InputError(f"line {wrong} has an agent that is not 1 to {len(shape)}")
    return DecisionTable(np.reshape(values, shape) - 1)


def read_native(lines: list[tuple[int, str]]) -> Storable:
    """Parse a file whose first line starts with MAGIC."""
    words = [(number, line.split()) for number, line in lines]
    version = " ".join(words[0][1][2:])
    if version not in map(str, range(1, VERSION + 1)):
        raise InputError(
            f"it has format version {version!r}, and this release reads up to {VERSION}; "
            "upgrade aoi-fast"
        )
    if len(words) < 4 or words[-1][1] != ["end"]:
        raise InputError(f"it is cut short: its last line, {words[-1][0]}, is not 'end'")
    (number, (kind, *sizes)), *body = words[1:-1]
    if kind not in _KINDS:
        raise InputError(f"line {number} must start with one of {list(_KINDS)}, not {kind!r}")
    shape = tuple(_integers(number, sizes))
    require_cells(shape)
    if kind == "states":
        return _read_states(number, shape, body)
    if kind == "curve":
        slope = " ".join(body.pop(0)[1][1:]) if body[0][1][0] == "slope" else 0
        return SwitchingCurve(_all_integers(number, shape, body), slope=slope)
    if kind == "table":
        return _read_table(number, shape, body)
    items = [(at, word) for at, line in body for word in line]
    _require_count(number, shape, len(items))
    if kind == "cyclic":
        return Cyclic([[k - 1 for k in _integers(at, slot.split("+")) if k] for at, slot in items])
    if kind == "randomized":
        return Randomized([word for _, word in items])
    return str(known_policy(" ".join(word for _, word in items)))
