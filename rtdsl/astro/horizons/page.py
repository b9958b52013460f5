"""A saved Horizons page as numbered lines, without what a spreadsheet or the JSON interface wraps them in."""

import json
import os
import re
from dataclasses import dataclass

from rtdsl.errors import InputError
from rtdsl.text import clean, normalize, read_text

_MAX_BYTES = 50_000_000  # about 200,000 rows
_LONGEST_LINE = 5000  # far beyond any row, and it keeps the patterns quick
_TABBED_ROW = re.compile(r"^[ \t]*(JD\w+|[0-9.,]*[0-9]) *\t[ \t]*[^=\s].*", re.MULTILINE)
_MARKS = [re.compile(rf"\$\${name} *([,;]|$)", re.IGNORECASE) for name in ("SOE", "EOE")]


@dataclass(frozen=True, slots=True)
class Line:
    file: str
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"{self.file}:{self.number}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")


@dataclass(frozen=True)
class Page:
    """The lines with text before the ``$$SOE`` line ``start``, and those from there to ``$$EOE``."""

    header: list[Line]
    start: Line
    table: list[Line]


def read_page(path: str | os.PathLike[str]) -> Page:
    file = os.fspath(path)
    texts = _plain(_unwrap_json(read_text(path, _MAX_BYTES))).split("\n")
    plain = (Line(file, number, text.strip(" ,;")) for number, text in enumerate(texts, 1))
    lines = [line for line in plain if line.text]
    starts, ends = ([i for i, line in enumerate(lines) if mark.match(line.text)] for mark in _MARKS)
    if not starts:
        raise Line(file, 1, "").error(
            "this is not a Horizons table: it has no $$SOE line; save all of the output of a vector table, as text"
        )
    if len(starts) > 1:
        raise lines[starts[1]].error("a second table starts here; keep one table in each file")
    if not ends or ends[-1] < starts[0]:
        raise lines[-1].error("the table is cut short: it has no $$EOE line; save it again")
    page = Page(lines[: starts[0]], lines[starts[0]], lines[starts[0] + 1 : ends[-1]])
    for line in lines[: ends[-1]]:
        if len(line.text) > _LONGEST_LINE:
            raise line.error("this line is too long for a Horizons table")
    return page


def _unwrap_json(text: str) -> str:
    if not text.lstrip().startswith("{"):
        return text
    try:
        result = json.loads(text).get("result")
    except (ValueError, RecursionError):
        return text
    return normalize(result.encode(errors="replace").decode()) if isinstance(result, str) else text


def _plain(text: str) -> str:
    """The text without quotes, and with semicolons for the tabs between a row's cells."""
    return clean(_TABBED_ROW.sub(lambda row: row[0].replace("\t", ";"), text.replace('"', "")))
