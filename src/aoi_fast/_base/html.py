"""Small tables for notebooks, in which users' text stays text."""

import html
from collections.abc import Iterable, Mapping, Sequence


def _text(value: object) -> str:
    """Keep a notebook from reading tags, or mathematics between dollar signs."""
    return html.escape(str(value)).replace("$", "<span>$</span>")


def _row(cells: Iterable[object], tag: str) -> str:
    return f"<tr>{''.join(f'<{tag}>{_text(cell)}</{tag}>' for cell in cells)}</tr>"


def html_summary(
    title: str, fields: Mapping[str, object], table: Sequence[Sequence[object]] = ()
) -> str:
    """Return a title, labelled values, and a table whose first row is its header."""
    lines = (f"<br>{_text(name)}: {_text(value)}" for name, value in fields.items())
    rows = "".join(_row(cells, "td" if k else "th") for k, cells in enumerate(table))
    below = rows and f"<table>{rows}</table>"
    return f"<div><p><b>{_text(title)}</b>{''.join(lines)}</p>{below}</div>"
