"""A sweep's CSV file as a spreadsheet may leave it, with columns moved, recased or added, and notes between rows."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rtdsl.errors import InputError
from rtdsl.text import clean, read_text

Cells = list[str]

_DELIMITERS = ",;\t|"
_MARKS = {"id", "check"}  # the headings by which a sweep's header is known


@dataclass(frozen=True)
class Table:
    """``places`` has the position in ``header`` of each of the sweep's own columns. All else is the user's.

    ``rows`` holds those with an id, by that id. ``above`` and ``below`` are the lines without one.
    """

    header: Cells
    places: list[int]
    rows: dict[str, Cells] = field(default_factory=dict)
    above: list[Cells] = field(default_factory=list)
    below: list[Cells] = field(default_factory=list)

    @staticmethod
    def blank(header: Sequence[str]) -> "Table":
        return Table(list(header), list(range(len(header))))

    def own_cells(self, key: str) -> Cells:
        """A row's cells in the sweep's own columns, and in their order."""
        return [_plain(self.rows[key][place]) for place in self.places]

    def encode(self, rows: Iterable[tuple[str, Cells]]) -> bytes:
        """The file with these rows, each an id and the sweep's own cells, and with all that the user added."""
        lines = [*self.above, self.header]
        for key, cells in rows:
            line = list(self.rows.get(key) or [""] * len(self.header))
            for place, cell in zip(self.places, cells, strict=True):
                line[place] = cell
            lines.append(line)
        buffer = io.StringIO()
        csv.writer(buffer).writerows([*lines, *self.below])
        text = buffer.getvalue()
        return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark


def read_table(path: Path, own: Sequence[str]) -> Table:
    """``own`` is the header that the sweep would write, which ends in "id" and "check"."""
    text = read_text(path).lstrip("\n")
    if text.startswith("sep="):
        text = text.partition("\n")[2]
    for delimiter in _DELIMITERS:
        try:
            lines = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        if not (lines := [line for line in map(_trimmed, lines) if line]):
            return Table.blank(own)
        for i, line in enumerate(lines):
            if _MARKS.issubset(map(_folded, line)):
                return _arranged(lines[:i], line, lines[i + 1 :], own, path)
    raise refusal(path, "is not the table of a sweep, or has lost its `id` and `check` columns")


def refusal(path: Path, reason: str) -> InputError:
    return InputError(f"cannot resume: {path} {reason}\nhint: write to another file, or replace it with --restart")


def _arranged(above: list[Cells], found: Cells, lines: list[Cells], own: Sequence[str], path: Path) -> Table:
    header = found + [""] * (max(map(len, lines), default=0) - len(found))
    places = _places(header, own)
    for i, heading in enumerate(own):
        if i not in places:  # a column that was deleted comes back at the end
            places[i] = len(header)
            header.append(heading)
    table = Table(header, [places[i] for i in range(len(own))], above=above)
    for line in (line + [""] * (len(header) - len(line)) for line in lines):
        key = _folded(line[table.places[-2]])
        if key in table.rows and table.rows[key] != line:
            raise refusal(path, f"has two different rows with the id {key}, and resuming would lose one")
        if key:
            table.rows[key] = line
        else:
            table.below.append(line)
    return table


def _places(header: Cells, own: Sequence[str]) -> dict[int, int]:
    """By index in ``own``. Exact headings are paired first, since two reports may differ only in case."""
    places: dict[int, int] = {}
    for spelling in (_plain, _folded):
        for i in reversed(range(len(own))):  # a report that is itself called "id" comes before the sweep's own
            free = [j for j, cell in enumerate(header) if spelling(cell) == spelling(own[i])]
            if i not in places and (free := [j for j in free if j not in places.values()]):
                places[i] = free[min(own[:i].count(own[i]), len(free) - 1)]
    return places


def _trimmed(line: Cells) -> Cells:
    return line[: max((i + 1 for i, cell in enumerate(line) if cell.strip()), default=0)]


def _plain(cell: str) -> str:
    return clean(cell).strip().removeprefix("'")


def _folded(cell: str) -> str:
    return "".join(_plain(cell).replace("_", " ").split()).casefold()
