"""Split a matrix that is written as in MATLAB or Python: [1 2; 3 4] or [[1, 2], [3, 4]]."""

import re

from .cells import Row, bad_cell

# Neither a unit such as [m] nor the header [,1] [,2] that R prints opens a matrix.
_OPENING = re.compile(r"^\s*(\w+\s*=\s*)?((np\.)?array\()?\[(?!\s*[A-Za-z]|,1\])")
COMMA_HINT = "a comma separates cells here, so write a decimal comma as a point"


def opens_matrix(line: str) -> bool:
    return bool(_OPENING.match(line))


def bracket_rows(lines: list[tuple[int, str]]) -> list[Row]:
    """Return the rows in numbered lines. A semicolon, a bracket or a line's end closes a row."""
    rows = []
    for number, line in lines:
        line = re.sub(r"\]\s*,", "]", _OPENING.sub("", line))  # the comma between two rows
        for part in re.split(r"[;\]]", line):
            entries = re.sub(r"[\[()]", " ", part).strip()
            if not entries:
                continue
            # Both languages allow a comma after a row's last entry.
            cells = re.split(r"\s*,\s*|\s+", entries.removesuffix(",").strip())
            if "" in cells:
                raise bad_cell(number, "")
            rows.append(Row(number, cells, is_padded=entries.endswith(",")))
    return rows
