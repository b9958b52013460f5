"""The values that one parameter takes in a sweep, from a list or a range."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import islice

from rtdsl.errors import InputError
from rtdsl.language.dimensions import TIME
from rtdsl.language.overrides import as_texts
from rtdsl.language.units import ParsedUnit, parse_unit
from rtdsl.text import clean

MAX_POINTS = 100_000  # the whole table is held in memory, and written again as it grows

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) *((?:[^\W\d]|[%°])\S*)?")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.]+)?) *(TDB|TT|UTC)?")
_RANGE = re.compile(r"(.+?)(?: +to +|\.\.)(.+?)(?: +in +(\d+)(?: *points?)?| +by +(.+))?")
_RANGE_FORMS = 'write a range as "FIRST to LAST in COUNT" or "FIRST to LAST by STEP"'
_ROUNDING = 1e-9  # of a step: a range that all but reaches its end includes it


@dataclass(frozen=True)
class Axis:
    """``texts`` are the values as ``--set`` would take them.

    ``levels`` are the same values for tables and plots: all numbers in ``unit``, all dates, or else the texts.
    """

    name: str
    texts: tuple[str, ...]
    levels: tuple[float, ...] | tuple[datetime, ...] | tuple[str, ...]
    unit: str

    @staticmethod
    def of(name: str, values: str | Iterable[object]) -> "Axis":
        """From a list of values, or from text: values and ranges, with commas between."""
        if isinstance(values, str):
            texts = _parse(name, values)
        elif isinstance(values, Iterable):
            texts = [text for value in islice(values, MAX_POINTS + 1) for text in as_texts({name: value}).values()]
        else:
            raise InputError(f"the values of {name} must be a list or text, not {values!r}")
        if not texts:
            raise InputError(f"there are no values for {name}")
        axis = Axis(name, tuple(texts), *_levels(texts))
        [(commonest, count)] = Counter(axis.cells).most_common(1)
        if count > 1:
            raise InputError(f"{name} takes the value {texts[axis.cells.index(commonest)]} twice")
        return axis

    @property
    def has_dates(self) -> bool:
        return isinstance(self.levels[0], datetime)

    @cached_property
    def cells(self) -> list[str]:
        return [_level_text(level) for level in self.levels]


@dataclass(frozen=True)
class _Quantity:
    number: float
    unit: ParsedUnit

    def to(self, unit: ParsedUnit) -> float:
        if unit.dimension != self.unit.dimension:
            raise InputError(f"{_text(self.number, self.unit)} cannot be given in {unit.unit.text or 'pure numbers'}")
        return self.number * (self.unit.factor / unit.factor)


def _quantity(text: str) -> _Quantity | None:
    if not (match := _QUANTITY.fullmatch(text)) or not math.isfinite(float(match[1])):
        return None
    try:
        return _Quantity(float(match[1]), parse_unit(match[2] or "1"))
    except InputError:  # the model's checker will say what is wrong with it
        return None


def _date(text: str) -> tuple[datetime, str] | None:
    """The date and its time scale."""
    try:
        return (datetime.fromisoformat(match[1]), match[2] or "TDB") if (match := _DATE.fullmatch(text)) else None
    except ValueError:
        return None


def _levels(texts: Sequence[str]) -> tuple[tuple[float, ...] | tuple[datetime, ...] | tuple[str, ...], str]:
    dates = [date for text in texts if (date := _date(text))]
    if len(dates) == len(texts) and len({scale for _, scale in dates}) == 1:
        return tuple(date for date, _ in dates), dates[0][1]
    numbers = [number for text in texts if (number := _quantity(text))]
    sized = [number.unit for number in numbers if number.number or number.unit.unit.text]  # a bare 0 fits any unit
    if len(numbers) == len(texts) and len({unit.dimension for unit in sized}) <= 1:
        unit = sized[0] if sized else numbers[0].unit
        return tuple(number.to(unit) if number.number else 0.0 for number in numbers), unit.unit.text
    return tuple(texts), ""


def _level_text(level: float | datetime | str) -> str:
    if isinstance(level, datetime):
        return level.isoformat().removesuffix("T00:00:00")
    return level if isinstance(level, str) else f"{level:.14g}"


def _text(number: float, unit: ParsedUnit) -> str:
    return f"{number + 0.0:.14g} {unit.unit.text}".strip()


def _parse(name: str, text: str) -> list[str]:
    try:
        return [value for item in _with_last_unit(_split(clean(text))) for value in _expand(item)]
    except InputError as error:
        raise InputError(f"cannot vary {name} over {text!r}: {error}") from None


def _split(text: str) -> list[str]:
    items, depth, start = [], 0, 0
    for i, character in enumerate(text + ","):
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            items.append(text[start:i].strip())
            start = i + 1
    if depth:
        raise InputError("its brackets do not match")
    if not all(items):
        raise InputError("a value is missing")
    return items


def _with_last_unit(items: list[str]) -> list[str]:
    """If only the last number has a unit, it is the unit of them all."""
    *others, last = (_QUANTITY.fullmatch(item) for item in items)
    if last and last[2] and all(other and not other[2] for other in others):
        return [*(f"{item} {last[2]}" for item in items[:-1]), items[-1]]
    return items


def _expand(item: str) -> list[str]:
    if not (match := _RANGE.fullmatch(item)):
        if re.fullmatch(r"[^:\[]+:[^:]+:[^:]+", item) and not _DATE.match(item):
            raise InputError(_RANGE_FORMS)
        return [item]
    (first, last), count, step = _with_last_unit([match[1].strip(), match[2].strip()]), match[3], match[4]
    if (begin := _date(first)) and (end := _date(last)):
        if begin[1] != end[1]:
            raise InputError("its ends are in different time scales")
        seconds = _offsets((end[0] - begin[0]).total_seconds(), count, step, parse_unit("s"))
        dates = (_level_text(begin[0] + timedelta(seconds=round(offset))) for offset in seconds)
        return [date if begin[1] == "TDB" else f"{date} {begin[1]}" for date in dates]
    if not (low := _quantity(first)) or not (high := _quantity(last)):
        raise InputError(f"the ends of a range are two numbers with their units, or two dates; {_RANGE_FORMS}")
    unit = low.unit if low.number else high.unit
    length = high.to(unit) - low.number if high.number else -low.number
    offsets = _offsets(length, count, step, unit)
    if not length or len(offsets) == 1:
        return [_text(low.number, unit)] * len(offsets)
    places = 6 - math.floor(math.log10(abs(offsets[1])))  # a millionth of a step is near enough, and reads better
    inner = [round(low.number + offset, places) for offset in offsets[1:]]
    if math.isclose(offsets[-1], length):
        inner[-1] = high.to(unit) if high.number else 0.0
    return [_text(number, unit) for number in (low.number, *inner)]


def _offsets(length: float, count: str | None, step: str | None, unit: ParsedUnit) -> list[float]:
    """From zero to ``length``, which a step reaches only if it fits."""
    if count is not None:
        points = float(count)
        if points < 2:
            raise InputError("a range has at least 2 points")
        stride = length / (points - 1)
    elif step is not None and (size := _quantity(step.strip())) and size.number:
        if unit.dimension == TIME and size.unit.dimension != TIME:
            raise InputError(f"the step needs a unit of time, such as {size.number:g} day")
        stride = math.copysign(size.to(unit), length)
        points = length / stride + 1 + _ROUNDING
    else:
        raise InputError(_RANGE_FORMS if step is None else f"the step {step} is not a number other than 0")
    if not (points <= MAX_POINTS + 0.5 and math.isfinite(stride)):
        raise InputError(f"it has more than the limit of {MAX_POINTS:,} points")
    return [i * stride for i in range(int(points))]
