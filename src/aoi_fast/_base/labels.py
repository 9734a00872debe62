"""Inputs are read by position, so refuse those whose labels say that the positions are wrong.

Labels are those of pandas, xarray and the like, none of which is imported.
"""

import re
from collections.abc import Hashable, Mapping
from itertools import takewhile
from typing import Any, TypeAlias

from .errors import InputError

Labels: TypeAlias = tuple[Hashable, ...]

_SHOWN = 8
_ONE_NUMBER = re.compile(r"\D*(\d{1,18})(?:\.0)?\D*")  # as in 3, "3.0" or "age 3"


def axis_labels(values: Any) -> list[Labels | None]:
    """Return the labels along each axis of a labelled array, and an empty list for all else."""
    if not hasattr(values, "to_numpy"):
        return []
    if hasattr(values, "axes"):  # pandas
        return [tuple(axis) for axis in values.axes]
    if hasattr(values, "indexes"):  # xarray
        return [tuple(values.indexes[d]) if d in values.indexes else None for d in values.dims]
    return [None, tuple(values.columns)] if hasattr(values, "columns") else []


def axis_names(values: Any) -> Labels:
    """Return the names of a labelled array's axes, with None for one that has no name."""
    if hasattr(values, "axes"):  # pandas
        return tuple(axis.name for axis in values.axes)
    return tuple(getattr(values, "dims", ()))


def labels_of(values: Any) -> Labels | None:
    """Return the labels of a list's items. It may be a table's only row, or have rows as items."""
    if values is None:
        return None
    if type(values) is list or type(values) is tuple:
        is_one_row = len(values) == 1 and hasattr(values[0], "to_numpy")
        return labels_of(values[0]) if is_one_row else None
    axes = axis_labels(values)
    if not axes:
        return None
    is_one_row = len(axes) == 2 and values.shape[0] == 1
    return axes[1] if is_one_row else axes[0]


def _is_default(labels: Labels) -> bool:
    """Say whether the labels are 0, 1, …, which pandas gives where the user gave none."""
    return labels == tuple(range(len(labels)))


def _stems(labels: Labels) -> list[str]:
    """Drop the beginning that all labels share, so that p1, p2 and w1, w2 both become 1, 2."""
    texts = [str(label) for label in labels]
    columns = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    shared = "".join(letters[0] for letters in columns).rstrip("0123456789")
    return [text.removeprefix(shared) for text in texts]


def are_shuffled(first: Labels, second: Labels) -> bool:
    """Say whether two lists name the same things in different orders."""
    return _stems(first) != _stems(second) and sorted(_stems(first)) == sorted(_stems(second))


def _agree(first: Labels, second: Labels) -> bool:
    if first == second or len(first) != len(second):  # a wrong length has its own message
        return True
    if set(first) & set(second) or are_shuffled(first, second):
        return False
    return _is_default(first) or _is_default(second) or _stems(first) == _stems(second)


def _shown(labels: Labels) -> str:
    more = ", ..." if len(labels) > _SHOWN else ""
    return f"[{', '.join(map(str, labels[:_SHOWN]))}{more}]"


def mismatch(name: str, labels: Labels, other_name: str, other: Labels) -> InputError:
    """Return the error for two inputs whose labels do not match."""
    return InputError(
        f"the labels of {name}, {_shown(labels)}, differ from those of {other_name}, "
        f"{_shown(other)}; give both the same labels in the same order, as with .reindex, or use "
        ".to_numpy() to go by position"
    )


def shared_labels(named: Mapping[str, Labels | None]) -> Labels | None:
    """Return the agents' labels, if any of these inputs has some, and raise unless all agree."""
    seen: dict[str, Labels] = {}
    for name, labels in named.items():
        if labels is None or labels in seen.values():
            continue
        for other_name, other in seen.items():
            if not _agree(labels, other):
                raise mismatch(name, labels, other_name, other)
        seen[name] = labels
    chosen = [labels for labels in seen.values() if not _is_default(labels)]
    return next(iter(chosen or seen.values()), None)


def numbers_in(labels: Labels | None) -> list[int] | None:
    """Return the number in each label, or None unless each has just one."""
    found = [_ONE_NUMBER.fullmatch(str(label)) for label in labels or ()]
    numbers = [int(match[1]) for match in found if match]
    return numbers if numbers and len(numbers) == len(found) else None


def require_ages_in_order(labels: Labels | None, what: str) -> None:
    """Raise if the labels along an axis of ages have numbers that do not count up from 0 or 1."""
    numbers = numbers_in(labels)
    if labels is None or numbers is None:
        return
    first = min(numbers[0], 1)
    if numbers != list(range(first, first + len(numbers))):
        raise InputError(
            f"{what} stand for the ages 1, 2, 3, ... in turn, but have the labels "
            f"{_shown(labels)}; sort and complete them, or use .to_numpy() to go by position"
        )
