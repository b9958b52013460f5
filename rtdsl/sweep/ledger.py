"""The table of a sweep under way: it resumes from it, and writes to it without losing a row or a user's edit."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from rtdsl.errors import InputError
from rtdsl.files import write_atomically
from rtdsl.sweep.grid import Point
from rtdsl.sweep.outcome import Outcome
from rtdsl.sweep.sheet import Sheet
from rtdsl.sweep.table import Table

_log = logging.getLogger(__name__)


class Ledger:
    """While the table cannot be replaced, as when Excel has it open, the rows go to a ``spare`` file beside it.

    ``warning`` says so after a write that went there. ``edited`` has the points whose rows could not be trusted.
    """

    def __init__(self, sheet: Sheet, path: Path) -> None:
        self._sheet, self._path = sheet, path
        self._table = Table.blank(sheet.header)
        self._is_resumed = False  # whether the file's contents are this sweep's, and so to be kept
        self.spare = path.with_name(f"{path.stem}.unsaved{path.suffix}")
        self.warning = ""
        self.edited: list[Point] = []

    def resume(self) -> dict[Point, Outcome]:
        outcomes = {}
        if self._path.is_file():
            self._table = self._sheet.read(self._path)
            outcomes = self._sheet.outcomes(self._table)
        if self.spare.is_file():
            outcomes |= self._sheet.outcomes(self._sheet.read(self.spare))
        ids = self._sheet.ids
        self.edited = [point for point in ids if ids[point] in self._table.rows and point not in outcomes]
        self._is_resumed = True
        return outcomes

    def write(self, outcomes: Mapping[Point, Outcome]) -> None:
        """Raises `InputError` only if the spare file cannot be written either."""
        if self._is_resumed:
            with suppress(InputError):  # it may have been edited since, or be locked against reading
                self._table = self._sheet.read(self._path)
        data = self._sheet.encode(outcomes, self._table)
        try:
            write_atomically(self._path, data)
        except InputError as error:
            write_atomically(self.spare, data)
            self.warning = f"{error}; the rows are in {self.spare}. Close the table and resume, to move them into it"
            _log.info("%s", self.warning)
            return
        self._is_resumed, self.warning = True, ""
        with suppress(InputError, OSError):
            self._sheet.read(self.spare)  # another's file of that name stays
            self.spare.unlink()
