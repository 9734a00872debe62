"""List the variables in Octave's text format, which its `save` writes by default."""

import math
import re

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array

from .limits import parsing
from .variables import Variable

_NAME = re.compile(r"^[#%] name: *(.*)\n[#%] type: *(?:global )?(.*)$", re.MULTILINE)
_FIELD = re.compile(r"^[#%] *([\w ,]+?)(?:: *(.*))?$", re.MULTILINE)
_NUMERIC = re.compile(
    r"(?:float |u?int\d+ |sparse )?(?:bool ?)?(?:scalar|matrix)?|(?:double_)?range"
)
_ELEMENT = "<cell-element>"


def is_octave(text: str) -> bool:
    return _NAME.search(text) is not None


def octave_variables(text: str) -> dict[str, Variable]:
    """List the variables at the top level, leaving out what structs and cells hold."""
    variables = {}
    fields_left = 0  # of a struct, which are written like variables
    found = _NAME.search(text)
    while found:
        name, kind = map(str.strip, found.groups())
        start = found.end()
        length = re.compile(r"\n[#%] length: *(\d+)\n").search(text, start)
        if length and "string" in kind:  # whose text may look like a variable
            start = length.end() + _characters(text, length.end(), int(length[1]))
        found = _NAME.search(text, start)
        if name != _ELEMENT and fields_left:
            fields_left -= 1
        elif name != _ELEMENT:
            body = text[start : found.start() if found else len(text)]
            with parsing("Octave"):
                variables[name] = (
                    _numeric(name, kind, body) if _NUMERIC.fullmatch(kind) else Variable(kind)
                )
        if length and "struct" in kind:
            fields_left += int(length[1])
    return variables


def _numeric(name: str, kind: str, body: str) -> Variable:
    fields = dict(_FIELD.findall(body))  # lines such as "# rows: 3"
    words = _FIELD.sub("", body).split()
    shape: tuple[int, ...] = (int(fields.get("rows", 1)), int(fields.get("columns", 1)))
    if "ndims" in fields:
        count = int(fields["ndims"])
        shape, words = tuple(map(int, words[:count])), words[count:]
    if "range" in kind:
        base, limit, step = map(float, words[:3])
        shape = 1, max(math.floor((limit - base) / step) + 1, 0)

    def load() -> Array:
        with parsing("Octave"):
            numbers = np.array([word.replace("NA", "nan") for word in words], float)
            if "range" in kind:
                return base + step * np.arange(shape[1])
            if "sparse" in kind:
                rows, columns, entries = numbers.reshape(int(fields["nnz"]), 3).T
                dense = np.zeros(shape)
                dense[rows.astype(int) - 1, columns.astype(int) - 1] = entries
                return dense
        if len(numbers) != math.prod(shape):
            raise InputError(
                f"{name} announces {math.prod(shape)} values, but {len(numbers)} follow"
            )
        return numbers.reshape(shape, order="F" if "ndims" in fields else "C")

    return Variable(kind, shape, load)


def _characters(text: str, start: int, size: int) -> int:
    """Return how many characters from `start` on make up `size` bytes."""
    return len(text[start : start + size].encode()[:size].decode(errors="ignore"))
