"""The dated states of a Horizons table, in its three layouts: labelled, unlabelled and CSV."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from itertools import pairwise

from rtdsl.astro.epochs import DAY, J2000_JULIAN_DATE, MONTHS, calendar_seconds, to_epoch
from rtdsl.astro.horizons.header import Header
from rtdsl.astro.horizons.page import Line, Page
from rtdsl.errors import InputError

_STATES = ("X", "Y", "Z", "VX", "VY", "VZ")
_LARGEST = 1e30  # in any of the table's units, far beyond the solar system
_LARGEST_DELTA = 1e6  # seconds; TDB - UT was half of this at the start of Horizons' span
_GREGORIAN = 2299160.5  # Horizons gives earlier dates in the Julian calendar
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(E[-+]?[0-9]+)?", re.IGNORECASE)
_DATE_LINE = re.compile(r"([^\s=A-Z]+) *= *(.*)", re.IGNORECASE)
_CALENDAR = re.compile(r"A\.D\. +(\d{4})-([A-Z]{3})-(\d\d) +(\d\d):(\d\d):(\d\d\.\d+)", re.IGNORECASE | re.ASCII)
_LABELLED = re.compile(r"(?<![\w-])([A-Z]\w*) *= *(\S*)")
_SCALE = re.compile(r"\b(TDB|CT|TT|UTC|UT1|UT)\b")
_DELTA = re.compile(r"DEL_T= *(\S+)")


@dataclass(frozen=True, slots=True)
class Record:
    """``state`` is in the table's own units and axes. ``digits`` counts the significant ones written for each."""

    line: Line
    epoch: float
    state: list[float]
    digits: list[int]


@dataclass(frozen=True, slots=True)
class _Stamp:
    """A record's time, as written. ``delta`` is TDB - UT, which a table in UT may give."""

    line: Line
    julian_date: str
    calendar: str
    scale: str | None
    delta: str | None


def read_records(page: Page, header: Header) -> list[Record]:
    if not page.table:
        raise page.start.error("the table has no rows")
    if header.columns and not set(_STATES) <= set(header.columns):
        missing = ", ".join(name for name in _STATES if name not in header.columns)
        raise page.start.error(f"the table has no {missing}; ask Horizons for the state vector (table type 2)")
    if "=" in page.table[0].text:
        records = [_block_record(lines, header) for lines in _blocks(page.table)]
    else:
        records = [_csv_record(line, header) for line in page.table]
    for earlier, later in pairwise(records):
        if later.epoch <= earlier.epoch:
            raise later.line.error(f"this date is not after the one on line {earlier.line.number}")
    return records


def _csv_record(line: Line, header: Header) -> Record:
    if not header.columns:
        raise line.error("no line names the columns (JDTDB, Calendar Date, X, ...); save the table with its header")
    cells = [
        cell.strip() for cell in (line.text.replace(",", ".").split(";") if ";" in line.text else line.text.split(","))
    ]
    if len(cells) != len(header.columns):
        raise line.error(f"this row has {len(cells)} values, but the header names {len(header.columns)} columns")
    row = dict(zip(header.columns, cells, strict=True))
    stamp = _Stamp(line, cells[0], cells[1], header.time_scale, row.get("DELTA-T"))
    return Record(
        line,
        _epoch(stamp),
        [_number(row[name], name, line) for name in _STATES],
        [_digits(row[name]) for name in _STATES],
    )


def _blocks(lines: list[Line]) -> Iterator[list[Line]]:
    starts = [i for i, line in enumerate(lines) if _DATE_LINE.fullmatch(line.text)]
    if starts[:1] != [0]:
        raise lines[0].error("expected a date here, like '2451545.000000000 = A.D. 2000-Jan-01 12:00:00.0000 TDB'")
    return (lines[start:end] for start, end in pairwise([*starts, len(lines)]))


def _block_record(lines: list[Line], header: Header) -> Record:
    first = lines[0]
    julian_date, _, calendar = first.text.upper().partition("=")
    scale, delta = _SCALE.search(calendar), _DELTA.search(calendar)
    own = scale and {"CT": "TDB", "UT": "UTC", "UT1": "UTC"}.get(scale[1], scale[1])
    if own and header.time_scale not in (None, own):
        raise first.error(f"this date is in {own}, but the header says {header.time_scale}")
    stamp = _Stamp(first, julian_date.strip(), calendar, own or header.time_scale, delta[1] if delta else None)
    values: dict[str, float] = {}
    digits: dict[str, int] = {}
    for line, name, text in _labelled(lines[1:]) if "=" in lines[-1].text else _unlabelled(lines, header):
        if name in values:
            raise line.error(f"a second {name} for the date on line {first.number}; is a date line missing?")
        if name in _STATES:
            values[name], digits[name] = _number(text, name, line), _digits(text)
    if missing := [name for name in _STATES if name not in values]:
        raise first.error(f"the state at this date has no {', '.join(missing)}")
    return Record(first, _epoch(stamp), [values[name] for name in _STATES], [digits[name] for name in _STATES])


def _labelled(lines: list[Line]) -> Iterator[tuple[Line, str, str]]:
    for line in lines:
        parts = _LABELLED.split(line.text.upper())
        names, stray = parts[1::3], "".join(parts[::3]).split()
        if stray and any(name in _STATES for name in names):
            raise line.error(f"'{stray[0]}' belongs to no label")
        yield from ((line, name, text) for name, text in zip(names, parts[2::3], strict=True) if name in _STATES)


def _unlabelled(lines: list[Line], header: Header) -> Iterator[tuple[Line, str, str]]:
    cells = [(line, text) for line in lines[1:] for text in line.text.split()]
    names = header.columns[1:]
    if len(cells) != len(names):
        raise lines[0].error(f"this date has {len(cells)} values, but the header names {len(names)}")
    return ((line, name, text) for name, (line, text) in zip(names, cells, strict=True))


def _number(text: str, name: str, line: Line, largest: float = _LARGEST) -> float:
    if not _NUMBER.fullmatch(text):
        raise line.error(f"{name} should be a number, but it is '{text}'")
    if abs(value := float(text)) > largest:
        raise line.error(f"{name} = {text} is too large")
    return value


def _digits(number: str) -> int:
    return len(number.upper().partition("E")[0].replace(".", "").lstrip("+-0"))


def _epoch(stamp: _Stamp) -> float:
    seconds = _clock_seconds(stamp)
    if stamp.scale is None:
        raise stamp.line.error("neither this date nor the header gives the time scale (TDB, TT or UT)")
    if stamp.scale == "UTC" and stamp.delta is not None:
        return seconds + _number(stamp.delta, "delta-T", stamp.line, _LARGEST_DELTA)
    try:
        return to_epoch(seconds, stamp.scale)
    except InputError as error:
        raise stamp.line.error(str(error)) from None


def _clock_seconds(stamp: _Stamp) -> float:
    """The calendar date is exact at round times, and spreadsheets leave it alone; the Julian date must agree."""
    if not re.fullmatch(r"[0-9]{1,7}(\.[0-9]{0,30})?", stamp.julian_date):
        raise stamp.line.error(f"'{stamp.julian_date}' is not a Julian date")
    days = Decimal(stamp.julian_date)
    seconds = float(days - Decimal(J2000_JULIAN_DATE)) * DAY
    match = _CALENDAR.search(stamp.calendar)
    if not match or days < _GREGORIAN:
        return seconds
    try:
        day = datetime(int(match[1]), MONTHS.index(match[2].upper()) + 1, int(match[3]), int(match[4]), int(match[5]))
    except ValueError:
        raise stamp.line.error(f"'{match[0]}' is not a date") from None
    shown = calendar_seconds(day) + float(match[6])
    rounding = DAY / 2 * 10.0 ** -len(stamp.julian_date.partition(".")[2])
    if abs(shown - seconds) > rounding + 1:  # a leap second stretches a Julian day
        raise stamp.line.error(f"the Julian date {stamp.julian_date} is not {match[0]}")
    return shown
