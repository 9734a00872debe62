"""A sweep's CSV file, which is also the record from which it resumes.

Rows are appended as they are finished, and put in order at the end. Each carries its point's
number and a fingerprint of the settings, so the file needs no preamble and no companion.
"""

import csv
import hashlib
import io
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

from aoi_fast._base.atomic import PathLike, file_errors, replacing, writable_path
from aoi_fast._base.errors import InputError
from aoi_fast._files.text import decode
from aoi_fast._model.policies.base import rule_of
from aoi_fast._studies.compare import Row

from .work import Point, Settings

_VERSION = "v1"
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def fingerprint(settings: Settings, points: list[Point]) -> str:
    """Identify a sweep. Stored files depend on this, so its input must never change."""
    policies = [
        (label, policy if isinstance(policy, str) else rule_of(policy).identity())
        for label, policy in settings.policies.items()
    ]
    digest = hashlib.sha256(repr((policies, settings.tol)).encode())
    # Weights enter once at the start, and again for each point that has others.
    shared = points[0].weights
    for numbers in (shared, *(p if w == shared else p + w for p, w in points)):
        digest.update(" ".join(map(str, numbers)).encode() + b"\n")
    return f"{_VERSION}-{digest.hexdigest()[:12]}"


def _cell(value: Any) -> Any:
    """Keep text on one line, and keep a spreadsheet from taking it for a formula."""
    if not isinstance(value, str):
        return value
    text = " ".join(value.split())
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


class Journal:
    """An open sweep file. `done` holds the rows of the finished points, in the file's order."""

    def __init__(self, path: PathLike, settings: Settings, points: list[Point]) -> None:
        self._path: Path = writable_path(path)
        self._name, self._settings, self._points = path, settings, points
        self._id = fingerprint(settings, points)
        self._header = [*settings.blank_row(points[0], ""), "point", "sweep"]
        self.done: dict[int, list[Row]] = {}
        self._file = self._open()
        try:
            data = self._path.read_bytes()
            self._load(data)
            unfinished = len(self.done) < len(points) or not data.endswith(b"\n")
            if unfinished and data != self._contents():
                self._rewrite()  # it is new, or it ends in a point that was cut short
        except BaseException:
            self._file.close()
            raise

    def _open(self) -> BinaryIO:
        with file_errors("write", self._name):
            file = self._path.open("ab")
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                file.close()
                raise InputError(f"another sweep is writing {self._name} right now") from None
            except OSError:
                pass  # some network file systems have no locks
        return file

    def _refuse(self, reason: str) -> InputError:
        return InputError(
            f"{self._name} was left as it is: {reason}; choose another file, or delete this one"
        )

    def _load(self, data: bytes) -> None:
        if not data:
            return
        try:
            lines = decode(data).split("\n")
            header, *records = csv.reader(lines)
        except (InputError, csv.Error):
            raise self._refuse("it is not the CSV file of a sweep") from None
        if header != self._header:
            raise self._refuse("its columns are not those of this sweep")
        labels = {_cell(label): label for label in self._settings.policies}
        found: dict[int, dict[str, Row]] = {}
        for number, cells in enumerate(records, start=2):
            cut_short = number == len(lines) and cells[-1:] != [self._id]
            if not "".join(cells).strip() or (cut_short and not self._is_foreign(cells)):
                continue
            if self._is_foreign(cells):
                raise self._refuse("it holds a sweep with other points, policies, weights or tol")
            try:
                record = dict(zip(header, cells, strict=True))
                index, label = (
                    range(len(self._points)).index(int(record["point"])),
                    labels[record["policy"]],
                )
                found.setdefault(index, {})[label] = self._parse(record, index, label)
            except (ValueError, KeyError):
                raise self._refuse(f"line {number} is damaged") from None
        for index, rows in found.items():
            if len(rows) == len(labels):
                self.done[index] = [rows[label] for label in self._settings.policies]

    def _is_foreign(self, cells: list[str]) -> bool:
        return len(cells) == len(self._header) and not self._id.startswith(cells[-1])

    def _parse(self, record: dict[str, str], index: int, label: str) -> Row:
        row = self._settings.blank_row(self._points[index], label)
        for column in [column for column, value in row.items() if value is None and record[column]]:
            cell = record[column]
            if column in ("error", "warning"):
                row[column] = cell.removeprefix("'")
            elif column == "bound_is_proved":
                row[column] = {"true": True, "false": False}[cell.lower()]
            else:
                row[column] = float(cell)
                # A spreadsheet rounds what it saves, which would void the error bound.
                if repr(row[column]) != cell:
                    raise ValueError(cell)
        if record["sweep"] != self._id or (row["mean"] is None) == (row["error"] is None):
            raise ValueError(record)
        return row

    def _text(self, done: dict[int, list[Row]]) -> bytes:
        return _lines(
            [*map(_cell, row.values()), index, self._id]
            for index, rows in done.items()
            for row in rows
        )

    def _contents(self) -> bytes:
        return _lines([self._header]) + self._text(self.done)

    def _rewrite(self) -> None:
        if sys.platform == "win32":  # where an open file cannot be replaced
            self._file.close()
        with replacing(self._path) as file:
            file.write(self._contents())
        old, self._file = self._file, self._open()
        old.close()

    def append(self, done: dict[int, list[Row]]) -> None:
        """Put finished points safely on disk."""
        with file_errors("write", self._name):
            self._file.write(self._text(done))
            self._file.flush()
            os.fsync(self._file.fileno())
        self.done |= done

    def finish(self) -> None:
        """Put the rows in their fixed order."""
        if list(self.done) != sorted(self.done):
            self.done = dict(sorted(self.done.items()))
            self._rewrite()

    def close(self) -> None:
        with file_errors("write", self._name):
            self._file.close()
