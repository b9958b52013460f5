"""What a Horizons header says about the numbers under it. Nothing that changes their meaning is assumed."""

import re
from dataclasses import dataclass

import numpy as np

from rtdsl.astro import catalogue
from rtdsl.astro.epochs import DAY
from rtdsl.astro.frames import Axes
from rtdsl.astro.horizons.page import Line, Page
from rtdsl.errors import InputError

_AU = 149_597_870_700.0  # metres, by IAU 2012 Resolution B2
_UNITS = {"KM-S": (1e3, 1.0), "KM-D": (1e3, DAY), "AU-D": (_AU, DAY)}
_TIME_COLUMNS = {"JDTDB": "TDB", "JDCT": "TDB", "JDTT": "TT", "JDUT": "UTC", "JDUTC": "UTC"}
_EQUATOR = re.compile(r"(ICRF|J2000(\.0)?|ICRF/J2000(\.0)?)( Earth Mean Equator.*)?", re.IGNORECASE)
_ECLIPTIC = re.compile(r"Ecliptic of J2000(\.0)?|(ICRF/)?J2000(\.0)? Ecliptic and Mean Equinox.*", re.IGNORECASE)


@dataclass(frozen=True)
class BodyName:
    name: str
    code: int | None
    line: Line

    def is_named(self, name: str) -> bool:
        code = catalogue.find_code(name)
        if code is not None and self.code is not None:
            return code == self.code
        return catalogue.bare_name(name) in catalogue.aliases(self.line.text)


@dataclass(frozen=True, eq=False)
class Header:
    """``units`` is the SI value of each of the six states' units.

    ``columns`` are in upper case; it is empty where the header does not list them.
    """

    target: BodyName | None
    centre: BodyName
    axes: Axes
    units: np.ndarray
    time_scale: str | None
    columns: tuple[str, ...]


def read_header(page: Page) -> Header:
    fields = _fields(page.header)

    def required(name: str) -> Line:
        if _key(name) not in fields:
            raise page.start.error(f"no '{name}' line comes before the table; save it with its whole header")
        return fields[_key(name)]

    _require_plain_vectors(fields)
    plane = fields.get("coordinatesystm") or fields.get("coordinatesystem")
    if plane and "referenceframe" not in fields and "of date" in plane.text.lower():  # such tables have no other line
        raise _unusable_axes(plane, plane.text)
    target, columns = fields.get("targetbodyname"), _columns(page.header)
    return Header(
        target=_body(target) if target else None,
        centre=_body(required("Center body name")),
        units=_units(required("Output units")),
        axes=_axes(required("Reference frame"), plane),
        time_scale=_TIME_COLUMNS[columns[0]] if columns else None,
        columns=columns,
    )


def _fields(lines: list[Line]) -> dict[str, Line]:
    """The value in each ``name : value {remark}`` line, without any cells that a spreadsheet has added."""
    parts = ((line, *line.text.partition(":")) for line in lines)
    return {
        _key(name): Line(line.file, line.number, " ".join(re.split("[{,;]", value)[0].split()))
        for line, name, colon, value in parts
        if colon
    }


def _key(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())


def _require_plain_vectors(fields: dict[str, Line]) -> None:
    kind, site = fields.get("outputtype"), fields.get("centersitename")
    if "targetpoleequ" in fields or (kind and "cartesian" not in kind.text.lower()):
        raise (kind or fields["targetpoleequ"]).error(
            "this is not a table of states; ask Horizons for a 'Vector Table'"
        )
    if kind and not kind.text.upper().startswith("GEOMETRIC"):
        raise kind.error("these states are corrected for light time; ask Horizons for geometric states")
    if site and site.text.upper() not in ("BODY CENTER", "GEOCENTRIC"):
        raise site.error(f"the table is centred on the site '{site.text}'; ask Horizons for a body's centre (500@...)")


def _body(field: Line) -> BodyName:
    """From ``Mars (499)``, ``Voyager 1 (spacecraft) (-31)``, ``1 Ceres (A801 AA)`` or ``(2012 EC)``."""
    name = field.text.partition("(")[0].strip() or field.text
    code = catalogue.find_code(field.text)
    if numbered := re.fullmatch(r"[0-9]{1,6} (\D.*)", name):
        name = numbered[1] if code else name
    return BodyName(name, catalogue.find_code(name) if code is None else code, field)


def _units(field: Line) -> np.ndarray:
    if field.text.upper() not in _UNITS:
        raise field.error(f"the units '{field.text}' are not those of a vector table: {', '.join(_UNITS)}")
    length, time = _UNITS[field.text.upper()]
    return np.repeat([length, length / time], 3)


def _axes(frame: Line, plane: Line | None) -> Axes:
    """Older tables name the plane on a line of its own."""
    text = f"{frame.text} {plane.text}" if plane else frame.text
    if _EQUATOR.fullmatch(text):
        return "equatorial"
    if _ECLIPTIC.fullmatch(text):
        return "ecliptic"
    raise _unusable_axes(frame, text)


def _unusable_axes(line: Line, text: str) -> InputError:
    return line.error(f"the axes '{text}' cannot be used; ask Horizons for the ICRF, with its equator or the ecliptic")


def _columns(lines: list[Line]) -> tuple[str, ...]:
    """They start with the Julian date's, and are on one line with commas or on several with spaces."""
    for i in reversed(range(len(lines))):
        cells = [cell.strip() for cell in re.split("[,;]", lines[i].text.upper())]
        if cells[0] in _TIME_COLUMNS:
            below = [name for line in lines[i + 1 :] for name in line.text.upper().replace("*", " ").split()]
            return (*cells, *below) if len(cells) == 1 else tuple(cells)
    return ()
