"""The CSV file of a sweep, which is also its record for resuming.

A spreadsheet that saves the file again may change the delimiter, the encoding, the order, dates and numbers. So a
row is known by its ``id`` alone, and is trusted only while its ``check`` still fits its results.
"""

import csv
import hashlib
import io
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from rtdsl.errors import InputError
from rtdsl.files import write_atomically
from rtdsl.sweep.grid import Grid, Point
from rtdsl.sweep.outcome import Column, Outcome, heading
from rtdsl.text import read_text

_DELIMITERS = ",;\t"
_FORMULA_STARTS = ("=", "+", "-", "@")
_LAST_COLUMNS = ["verdict", "iterations", "message", "id", "check"]


@dataclass(frozen=True)
class Sheet:
    """``study`` is a digest of the model and of all settings but the varied values."""

    grid: Grid
    columns: tuple[Column, ...]
    study: str

    @cached_property
    def header(self) -> list[str]:
        params = [heading(axis.name, axis.unit) for axis in self.grid.axes]
        return [*params, "status", *(heading(column.name, column.unit) for column in self.columns), *_LAST_COLUMNS]

    @cached_property
    def ids(self) -> dict[Point, str]:
        """With a letter first, so that no spreadsheet takes one for a number."""
        params = {point: repr(self.grid.params(point)).replace(" ", "") for point in self.grid.points}
        return {point: f"s{self.study}-{digest(text, length=12)}" for point, text in params.items()}

    def write(self, path: str | os.PathLike[str], outcomes: Mapping[Point, Outcome]) -> None:
        buffer = io.StringIO()
        rows = (self._cells(point, outcomes[point]) for point in self.grid.points if point in outcomes)
        csv.writer(buffer).writerows([_as_text(cell) for cell in row] for row in (self.header, *rows))
        text = buffer.getvalue()
        write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # Excel needs the mark

    def levels(self, point: Point) -> list[str]:
        return [axis.cells[i] for axis, i in zip(self.grid.axes, point, strict=True)]

    def _cells(self, point: Point, outcome: Outcome) -> list[str]:
        figures = [str(outcome.figures.get(column.name, "")) for column in self.columns]
        notes = [outcome.verdict, str(outcome.iterations), " ".join(outcome.message.split())]
        return [*self.levels(point), outcome.status, *figures, *notes, self.ids[point], self._check(point, outcome)]

    def read(self, path: Path) -> dict[Point, Outcome]:
        """The rows that still hold. Raises `InputError` rather than overwrite what this sweep did not write."""
        header, *rows = _table(path) or [self.header]
        count = len(self.grid.axes)
        rows = [(row + [""] * len(header))[: max(len(header), len(row))] for row in rows]
        if "id" not in header or "check" not in header:
            raise _refusal(path, "is not the table of a sweep, or has lost its `id` and `check` columns")
        position = len(header) - 1 - header[::-1].index("id")
        if any(row[position] and not row[position].startswith(f"s{self.study}-") for row in rows):
            raise _refusal(path, "is from another model, other settings or other varied parameters")
        if header[count:] != self.header[count:] or any(len(row) > len(header) or not row[position] for row in rows):
            raise _refusal(path, "has had rows or columns added, moved or renamed, which resuming would lose")
        points = {key: point for point, key in self.ids.items()}
        if any(row[position] not in points for row in rows):
            raise _refusal(path, "has points that are not in this sweep, which resuming would lose")
        found = ((points[row[position]], self._outcome(row[count:]), row[-1]) for row in rows)
        return {point: outcome for point, outcome, check in found if outcome and self._check(point, outcome) == check}

    def _outcome(self, cells: list[str]) -> Outcome | None:
        status, *figures, verdict, iterations, message, _, _ = cells
        try:
            named = {
                column.name: cell if column.is_date else float(cell.replace(",", "."))
                for column, cell in zip(self.columns, figures, strict=True)
                if cell
            }
            return Outcome(status, message, named, verdict, int(float(iterations.replace(",", "."))))
        except (ValueError, OverflowError):
            return None

    def _check(self, point: Point, outcome: Outcome) -> str:
        figures = (outcome.figures.get(column.name, "") for column in self.columns)
        texts = (figure if isinstance(figure, str) else f"{figure:.6g}" for figure in figures)
        return "c" + digest(self.ids[point], outcome.status, outcome.verdict, *texts, length=6)


def digest(*parts: str, length: int) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:length]


def _refusal(path: Path, reason: str) -> InputError:
    return InputError(f"cannot resume: {path} {reason}\nhint: write to another file, or replace it with --restart")


def _as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    try:
        float(cell)
    except ValueError:
        return f"'{cell}" if cell.startswith(_FORMULA_STARTS) else cell
    return cell


def _table(path: Path) -> list[list[str]]:
    """The rows that are not empty, without the empty cells at their ends."""
    text = read_text(path).lstrip()
    if text.startswith("sep="):
        text = text.partition("\n")[2]
    delimiter = max(_DELIMITERS, key=text.partition("\n")[0].count)
    try:
        lines = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise _refusal(path, "is not a CSV file") from None
    rows = [[cell.strip().removeprefix("'") for cell in line] for line in lines]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return [row for row in rows if row]
