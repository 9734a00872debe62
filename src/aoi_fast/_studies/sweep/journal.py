"""A sweep's CSV file, which is also the record from which it resumes.

Rows are appended as they are finished, and put in order at the end. Each carries its point's
number and a fingerprint of the settings, so the file needs no preamble.
"""

import csv
import hashlib
import io
import os
import re
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from aoi_fast._base.atomic import PathLike, file_errors, replacing, writable_path
from aoi_fast._base.errors import InputError
from aoi_fast._base.progress import report
from aoi_fast._files.text import decode
from aoi_fast._model.policies.base import identity_of
from aoi_fast._model.policies.index import IndexPolicy
from aoi_fast._studies.compare import Row

from .work import Point, Settings, add_optimum_gaps, solve_row

# Files of version 0.1.0 can hold these as errors of a point, which they are not.
_MACHINE_FAULT = re.compile(r"(EOF|OS|Memory|Permission|Unpickling|FileNotFound)Error\(")
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def fingerprint(settings: Settings, points: list[Point]) -> str:
    """Identify a sweep. Stored files depend on this, so its input must never change."""
    policies = [
        (label, policy if isinstance(policy, str) else identity_of(policy))
        for label, policy in settings.policies.items()
    ]
    digest = hashlib.sha256(repr((policies, settings.tol)).encode())
    # Weights enter once at the start, and again for each point that has others.
    shared = points[0].weights
    for numbers in (shared, *(p if w == shared else p + w for p, w, _ in points)):
        digest.update(" ".join(map(str, numbers)).encode() + b"\n")
    if settings.has_models:
        digest.update(repr([point.model for point in points]).encode())
    return f"v{1 + settings.has_models}-{digest.hexdigest()[:12]}"


def _cell(value: Any) -> Any:
    """Keep text on one line, and keep a spreadsheet from taking it for a formula."""
    if not isinstance(value, str):
        return value
    text = re.sub(r"\s", " ", value).strip()
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _plain(text: str) -> str:
    return " ".join(text.split()).encode(errors="backslashreplace").decode()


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
        with ExitStack() as stack:
            self._lock(stack)
            with file_errors("read", path):
                data = self._path.read_bytes() if self._path.exists() else b""
            self._load(data)
            changed = self._check_index_rows()
            unfinished = changed or len(self.done) < len(points) or not data.endswith(b"\n")
            if unfinished and data != self._contents():
                self._rewrite()  # it is new, or it ends in a point that was cut short
            self.close = stack.pop_all().close

    def _lock(self, stack: ExitStack) -> None:
        """Lock a file beside the results, which are themselves replaced now and then."""
        from filelock import FileLock, Timeout

        path = self._path.with_name(f".{self._path.name[:100]}.lock")
        lock = FileLock(path, thread_local=False)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"another sweep is writing {self._name} right now") from None
        except (OSError, NotImplementedError):
            return  # some network file systems have no locks
        stack.callback(lock.release)
        if os.name != "nt":  # where the lock removes its own file
            stack.callback(path.unlink, missing_ok=True)

    def _check_index_rows(self) -> bool:
        """Compute the rows of users' functions anew, as no fingerprint can tell two of them apart.

        Returns whether any changed within its error; a greater change means another policy.
        """
        changed, policies = False, self._settings.policies
        places = [
            (k, label)
            for k, label in enumerate(policies)
            if isinstance(policies[label], IndexPolicy)
        ]
        for count, (index, rows) in enumerate(self.done.items() if places else ()):
            for place, label in places:
                old, new = rows[place], solve_row(self._settings, self._points[index], label)
                means = [column for column in old if column.startswith("mean")]
                if all(old[column] == new[column] for column in means):
                    continue
                if old["mean"] is not None and (
                    new["mean"] is None
                    or abs(old["mean"] / new["mean"] - 1)
                    > 2 * (old["error_bound"] + new["error_bound"])
                ):
                    raise self._refuse(f"its results for {label} come from another index function")
                rows[place], changed = new, True
                add_optimum_gaps(self._settings, rows)
            report("checking the rows of index functions", count / len(self.done))
        return changed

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
        labels: dict[str, list[str]] = {}  # several can look the same in a cell
        for label in self._settings.policies:
            labels.setdefault(_plain(_cell(label)), []).append(label)
        found: dict[int, dict[str, Row]] = {}
        for number, cells in enumerate(records, start=2):
            cut_short = number == len(lines) and cells[-1:] != [self._id]
            if not "".join(cells).strip() or (cut_short and not self._is_foreign(cells)):
                continue
            if self._is_foreign(cells):
                raise self._refuse(
                    "it holds a sweep with other points, models, policies, weights or tol"
                )
            try:
                record = dict(zip(header, cells, strict=True))
                index = range(len(self._points)).index(int(record["point"]))
                rows, alike = found.setdefault(index, {}), labels[_plain(record["policy"])]
                label = next((label for label in alike if label not in rows), alike[-1])
                rows[label] = self._parse(record, index, label)
            except (ValueError, KeyError):
                raise self._refuse(f"line {number} is damaged") from None
        for index, rows in found.items():
            faults = [row for row in rows.values() if _MACHINE_FAULT.match(row["error"] or "")]
            if len(rows) == len(self._settings.policies) and not faults:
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
        with replacing(self._path) as file:
            file.write(self._contents())

    def append(self, done: dict[int, list[Row]]) -> None:
        """Put finished points safely on disk."""
        with file_errors("write", self._name), self._path.open("ab") as file:
            file.write(self._text(done))
            file.flush()
            os.fsync(file.fileno())
        self.done |= done

    def finish(self) -> None:
        """Put the rows in their fixed order."""
        if list(self.done) != sorted(self.done):
            self.done = dict(sorted(self.done.items()))
            self._rewrite()
