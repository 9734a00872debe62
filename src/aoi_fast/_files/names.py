"""What the names of columns and axes say."""

import re

_AGE = re.compile(r"(?:age|aoi|a|x|s|delta|δ)(?:of)?(?:agent|user|sensor)?(\d+)|agent(\d+)age")
_AXES = {"x": 1, "agex": 1, "y": 2, "agey": 2, "z": 3, "agez": 3}
_DECISION = re.compile(
    r"action|decision|policy|served?|serve(?:d?agent)?1|agent|choice|schedule|[du]"
)
_THRESHOLD = re.compile(r"threshold|curve|[xy](?:prime)?")
_SERVES_FIRST = re.compile(r"serve(?:d?agent)?1")


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(r"[(\[]\D*[)\]]", "", name.lower()))


def age_number(name: str) -> int | None:
    """Return the number of the agent whose age a name stands for, as the file counts."""
    if "'" in name or "′" in name:  # x' is a threshold
        return None
    found = _AGE.fullmatch(_plain(name))
    return int(found[1] or found[2]) if found else _AXES.get(_plain(name))


def is_decision(name: str) -> bool:
    """Say whether a name stands for the agent served, or for a threshold."""
    return bool(_DECISION.fullmatch(_plain(name)) or _THRESHOLD.fullmatch(_plain(name)))


def means_first_agent(name: str) -> bool:
    """Say whether a column's name says that 1 or True means serving the first agent."""
    return bool(_SERVES_FIRST.fullmatch(_plain(name)))


def row_agent(corner: str) -> int | None:
    """Return the agent, from 0, whose age a table's corner cell puts down the rows."""
    # In "age2\age1", the first name is that of the rows.
    down, *across = map(age_number, re.split(r"[\\/|]", corner))
    if down is None:
        return None
    if len(across) == 1 and across[0] is not None and across[0] != down:
        return 1 if down > across[0] else 0
    return {0: 0, 1: 0, 2: 1}.get(down)  # files count agents from 0 or from 1
