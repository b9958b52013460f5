"""Warnings of a table whose rows are too far apart, or whose numbers have lost digits."""

from collections.abc import Sequence

import numpy as np

from rtdsl.astro.horizons.records import Record
from rtdsl.astro.table import interpolation_errors

_NOTABLE = 1e-6  # an error worth a warning, as a share of the distance from the table's centre, or of the speed


def accuracy_notes(records: Sequence[Record], units: np.ndarray) -> tuple[str, ...]:
    """``units`` is the SI value of each column's unit. Rounded rows say nothing of the step, so one note is enough."""
    rows = np.array([record.state for record in records])
    return _rounding(records, rows, units) or _coarseness(records, rows * units)


def _rounding(records: Sequence[Record], rows: np.ndarray, units: np.ndarray) -> tuple[str, ...]:
    """A spreadsheet drops trailing zeros, so a column has as many digits as its longest number."""
    digits, largest = np.max([record.digits for record in records], axis=0), np.abs(rows).max(axis=0)
    is_exact = (largest == 0) | ((np.ptp(rows, axis=0) == 0) & (len(rows) > 1))
    last_place = 10.0 ** (np.floor(np.log10(np.where(is_exact, 1, largest))) - digits + 1)
    errors = np.where(is_exact, 0, last_place / 2) * units
    for part, what, unit, factor in ((slice(0, 3), "position", "km", 1e3), (slice(3, 6), "velocity", "m/s", 1.0)):
        error = np.linalg.norm(errors[part])
        if error > _NOTABLE * np.linalg.norm((rows * units)[:, part], axis=1).max():
            return (
                f"{records[0].line.place}: the numbers have only {digits[part][errors[part].argmax()]} digits, so the "
                f"{what} may be off by {_rounded(error / factor)} {unit}; a spreadsheet saves only the digits that it "
                "shows, so use the file as Horizons gave it",
            )
    return ()


def _coarseness(records: Sequence[Record], rows: np.ndarray) -> tuple[str, ...]:
    errors = interpolation_errors(np.array([record.epoch for record in records]), rows)
    if errors.max(initial=0) <= _NOTABLE * np.linalg.norm(rows[:, :3], axis=1).max():
        return ()
    place, size = records[int(errors.argmax())].line.place, _rounded(errors.max() / 1e3)
    return (f"{place}: between the rows here, the position may be off by {size} km; ask Horizons for a shorter step",)


def _rounded(number: float) -> str:
    return f"{float(f'{number:.1g}'):g}"
