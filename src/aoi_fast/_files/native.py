"""The package's own policy format: readable text with a version. docs/files.md describes it."""

import math
import re
from collections.abc import Iterator

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.exact import text
from aoi_fast._model.policies.curve import SwitchingCurve
from aoi_fast._model.policies.table import DecisionTable

from .limits import require_cells

MAGIC = "aoi-fast policy"
VERSION = 1
_PER_LINE = 20


def native_lines(policy: SwitchingCurve | DecisionTable) -> Iterator[str]:
    """Yield the lines of a policy's file."""
    yield f"{MAGIC} {VERSION}"
    if isinstance(policy, SwitchingCurve):
        yield "# x'(1), x'(2), ...: agent 1 is served when its age is at least x'(age of agent 2)."
        yield f"curve {len(policy.values)}"
        yield f"slope {text(policy.slope)}"
        for start in range(0, len(policy.values), _PER_LINE):
            yield " ".join(map(str, policy.values[start : start + _PER_LINE]))
    else:
        yield "# The agent served, from 1. The last agent's age runs along each line."
        yield f"table {' '.join(map(str, policy.array.shape))}"
        for line in policy.array.reshape(-1, policy.array.shape[-1]):
            yield " ".join(map(str, (line + 1).tolist()))
    yield "end"


def _integers(number: int, words: list[str]) -> list[int]:
    wrong = next((word for word in words if not re.fullmatch(r"[0-9]{1,19}", word)), None)
    if wrong is not None or not words:
        raise InputError(f"line {number} needs whole numbers, but has {wrong or 'none'!r}")
    return list(map(int, words))


def read_native(lines: list[tuple[int, str]]) -> SwitchingCurve | DecisionTable:
    """Parse a file whose first line starts with MAGIC."""
    words = [(number, line.split()) for number, line in lines]
    version = " ".join(words[0][1][2:])
    if version != str(VERSION):
        raise InputError(
            f"it has format version {version!r}, and this release reads version {VERSION}; "
            "upgrade aoi-fast"
        )
    if len(words) < 4 or words[-1][1] != ["end"]:
        raise InputError(f"it is cut short: its last line, {words[-1][0]}, is not 'end'")
    (number, (kind, *sizes)), *body = words[1:-1]
    if kind not in ("curve", "table"):
        raise InputError(f"line {number} must start with 'curve' or 'table', not {kind!r}")
    shape = tuple(_integers(number, sizes))
    require_cells(shape)
    slope = " ".join(body.pop(0)[1][1:]) if kind == "curve" and body[0][1][0] == "slope" else 0
    values = [value for line in body for value in _integers(*line)]
    if len(values) != math.prod(shape):
        raise InputError(
            f"line {number} announces {math.prod(shape)} values, but {len(values)} follow"
        )
    if kind == "curve":
        return SwitchingCurve(values, slope=slope)
    for number, line_words in body if not 1 <= min(values) <= max(values) <= len(shape) else ():
        if not all(1 <= int(word) <= len(shape) for word in line_words):
            raise InputError(f"line {number} has an agent that is not 1 to {len(shape)}")
    return DecisionTable(np.reshape(values, shape) - 1)
