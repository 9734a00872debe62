"""The package's own policy format: readable text with a version. docs/files.md describes it."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from aoi_fast._api.names import known_policy
from aoi_fast._base.errors import InputError
from aoi_fast._base.exact import text
from aoi_fast._model.policies.curve import SwitchingCurve
from aoi_fast._model.policies.open_loop import Cyclic, Randomized
from aoi_fast._model.policies.table import DecisionTable

from .limits import require_cells

MAGIC = "aoi-fast policy"
# A file has the version that brought its kind, so that older releases read all that they can.
_KINDS = {"curve": 1, "table": 1, "cyclic": 2, "randomized": 2, "name": 2}
VERSION = max(_KINDS.values())
Storable: TypeAlias = SwitchingCurve | DecisionTable | Cyclic | Randomized | str
_PER_LINE = 20


def _wrapped(words: list[str]) -> Iterator[str]:
    return (" ".join(words[start : start + _PER_LINE]) for start in range(0, len(words), _PER_LINE))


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
            lines = (
                " ".join(map(str, (line + 1).tolist()))
                for line in array.reshape(-1, array.shape[-1])
            )
            return note, f"table {' '.join(map(str, array.shape))}", lines
        case Cyclic(schedule=schedule):
            note = "The agent served in each slot, from 1. A + joins several, and 0 is nobody."
            slots = [
                "+".join(str(agent + 1) for agent in np.ravel(slot)) or "0" for slot in schedule
            ]
            return note, f"cyclic {len(slots)}", _wrapped(slots)
        case Randomized(probabilities=chances):
            note = "Each agent's probability of being served in a slot."
            return note, f"randomized {len(chances)}", _wrapped(list(map(text, chances)))
        case _:
            return "A named policy, which adapts to each network.", "name 1", [policy]


def native_lines(policy: Storable) -> Iterator[str]:
    """Yield the lines of a policy's file."""
    note, kind, body = _parts(policy)
    yield from (f"{MAGIC} {_KINDS[kind.split()[0]]}", f"# {note}", kind)
    yield from body
    yield "end"


def _integers(number: int, words: list[str]) -> list[int]:
    wrong = next((word for word in words if not re.fullmatch(r"[0-9]{1,19}", word)), None)
    if wrong is not None or not words:
        raise InputError(f"line {number} needs whole numbers, but has {wrong or 'none'!r}")
    return list(map(int, words))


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
    slope = " ".join(body.pop(0)[1][1:]) if kind == "curve" and body[0][1][0] == "slope" else 0
    items = [(at, word) for at, line in body for word in line] if _KINDS[kind] > 1 else []
    values = [] if items else [value for line in body for value in _integers(*line)]
    if (count := len(items or values)) != math.prod(shape):
        raise InputError(f"line {number} announces {math.prod(shape)} values, but {count} follow")
    if kind == "cyclic":
        return Cyclic([[k - 1 for k in _integers(at, slot.split("+")) if k] for at, slot in items])
    if kind == "randomized":
        return Randomized([word for _, word in items])
    if kind == "name":
        return str(known_policy(" ".join(word for _, word in items)))
    if kind == "curve":
        return SwitchingCurve(values, slope=slope)
    for number, line_words in body if not 1 <= min(values) <= max(values) <= len(shape) else ():
        if not all(1 <= int(word) <= len(shape) for word in line_words):
            raise InputError(f"line {number} has an agent that is not 1 to {len(shape)}")
    return DecisionTable(np.reshape(values, shape) - 1)
