"""The names, NAIF codes and gravitational parameters of bodies."""

import difflib
import re
from collections.abc import Iterable

from rtdsl.errors import InputError

_PLANETS = ("MERCURY", "VENUS", "EARTH", "MARS", "JUPITER", "SATURN", "URANUS", "NEPTUNE", "PLUTO")
_NAMES = (
    {0: "SOLAR SYSTEM BARYCENTER", 10: "SUN", 301: "MOON", 2000001: "CERES", 2000002: "PALLAS", 2000004: "VESTA"}
    | {100 * n + 99: name for n, name in enumerate(_PLANETS, 1)}
    | {n: f"{name} BARYCENTER" for n, name in enumerate(_PLANETS, 1)}
)
_CODES = {name: code for code, name in _NAMES.items()} | {"SSB": 0, "EMB": 3, "EARTH MOON BARYCENTER": 3}

# In km^3/s^2, from DE440 (Park, Folkner, Williams and Boggs, 2021). A barycentre's includes the moons.
_MU = {
    1: 22031.868551,
    2: 324858.592000,
    3: 403503.235625,
    4: 42828.375816,
    5: 126712764.100000,
    6: 37940584.841800,
    7: 5794556.400000,
    8: 6836527.100580,
    9: 975.500000,
    10: 132712440041.279419,
    301: 4902.800118,
    399: 398600.435507,
    2000001: 62.628889,
    2000002: 13.665878,
    2000004: 17.288233,
}
_OLD_ASTEROIDS, _NEW_ASTEROIDS = 2_000_000, 20_000_000  # NAIF adds one of these to an asteroid's number
_NUMBERS = 1_000_000  # of asteroids that the shorter codes have room for
_PRIMARIES = 900_000_000  # and this too for the larger body of a pair, whose barycentre has the asteroid's own code
_NUMBERED = re.compile(r"\(?([0-9]{1,7})\)? (?:[^\W\d][^\d()]+(?:\(.*\))?|\(.*\))")  # 433 EROS (A898 PA)
_PROVISIONAL = re.compile(r"((18|19|20)[0-9]{2} [A-Z]{2}[0-9]*|[0-9]{4} (P L|T [123]))( |$)")  # 2012 EC, 2040 P-L


def find_code(name: str) -> int | None:
    """The NAIF code for a name in any case and spacing, a code written out, or a body as Horizons describes it.

    Such are ``433 Eros``, ``(433) Eros``, ``1 Ceres (A801 AA)`` and ``Voyager 1 (spacecraft) (-31)``.
    """
    key = plain_name(name)
    if re.fullmatch(r"[-+]?[0-9]{1,9}", name.strip()):
        return same_body(int(name))
    if (numbered := _NUMBERED.fullmatch(key)) and not _PROVISIONAL.match(key):
        return asteroid_code(int(numbered[1]))
    if coded := re.fullmatch(r".*\((-?[0-9]{1,9})\)", name.strip()):
        return same_body(int(coded[1]))
    if key in _CODES or not (key and key.isascii() and key.isprintable()):
        return _CODES.get(key)
    from rtdsl.astro import cspice

    code = cspice.code_of(" ".join(name.split()))
    code = cspice.code_of(key) if code is None else code
    return None if code is None else same_body(code)


def aliases(description: str) -> set[str]:
    """Each `bare_name` of a body described as ``99942 Apophis (2004 MN4)`` or ``1P/Halley``."""
    head = description.partition("(")[0]
    names = {description, head, *re.findall(r"\(([^()]*[0-9][^()]*)\)", description)}
    if re.match(r"\s*[0-9]+[PDI]/", head):  # a periodic comet
        names.update(head.split("/", 1))
    elif _NUMBERED.fullmatch(plain_name(description)) and not _PROVISIONAL.match(plain_name(head)):
        names.update(head.split(maxsplit=1))
    return set(map(bare_name, names)) - {""}


def require_code(name: str, others: Iterable[int] = (), hint: str = "") -> int:
    """As `find_code`, or an error that suggests a well-known body or one of ``others``."""
    code = find_code(name)
    if code is None:
        close = difflib.get_close_matches(plain_name(name), [*_CODES, *map(name_of, others)], n=1)
        raise InputError(f"no body is named '{name}'{hint}" + (f"; did you mean '{close[0]}'?" if close else ""))
    return code


def name_of(code: int) -> str:
    if code in _NAMES:
        return _NAMES[code]
    from rtdsl.astro import cspice

    name = cspice.name_of(code)
    if name == str(code) and 0 < code - _OLD_ASTEROIDS < _NUMBERS:  # SPICE may know it by its longer code
        longer = cspice.name_of(code - _OLD_ASTEROIDS + _NEW_ASTEROIDS)
        return name if longer.isdecimal() else longer
    return name


def same_body(code: int) -> int:
    """One code for an asteroid, whether a file numbers it in seven digits or in eight."""
    return code - _NEW_ASTEROIDS + _OLD_ASTEROIDS if 0 < code - _NEW_ASTEROIDS < _NUMBERS else code


def asteroid_code(number: int) -> int:
    return _OLD_ASTEROIDS + number


def barycentre_of(code: int) -> int | None:
    """The barycentre of a planet's system, or of a pair of asteroids; None for any other body."""
    if 0 < code - _PRIMARIES - _NEW_ASTEROIDS < _NUMBERS:
        return same_body(code - _PRIMARIES)
    return code // 100 if code in range(199, 1000, 100) else None


def mu_of(code: int | None) -> float | None:
    """In m^3/s^2. Planets other than the Earth include their moons, as in DE440."""
    value = None if code is None else _MU.get(code) or _MU.get(barycentre_of(code) or 0)
    return value and value * 1e9


def centre_mu(centre: str) -> float:
    """The gravitational parameter of a model's centre, for orbits about it."""
    mu = mu_of(require_code(centre))
    if mu is None:
        raise InputError(f"DE440 gives no gravity for '{centre}', so a Kepler orbit about it is not defined")
    return mu


def plain_name(name: str) -> str:
    """One spelling for a name, whatever its case and spacing."""
    return " ".join(re.sub("[-_]", " ", name).upper().replace("BARYCENTRE", "BARYCENTER").split())


def bare_name(name: str) -> str:
    """The `plain_name`, without brackets."""
    return plain_name(re.sub("[()]", " ", name))
