"""Units: Pint says what each word means, and this file how words combine."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache
from typing import TYPE_CHECKING

from rtdsl.errors import InputError
from rtdsl.language import limits, messages
from rtdsl.language.dimensions import LENGTH, PURE, TIME, power, times
from rtdsl.language.expr import Dimension
from rtdsl.language.model import Unit

if TYPE_CHECKING:
    import pint

_MASS: Dimension = (("kg", Fraction(1)),)
_FORCE: Dimension = (("kg", Fraction(1)), ("m", Fraction(1)), ("s", Fraction(-2)))
_POWER: Dimension = (("kg", Fraction(1)), ("m", Fraction(2)), ("s", Fraction(-3)))
_DAY, _AU, _DEGREE = 86400.0, 149597870700.0, math.pi / 180

# Pint takes most of a second to start, so the usual words are answered here. A test holds them to Pint's values.
_USUAL = {
    LENGTH: {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "nm": 1e-9, "au": _AU, "AU": _AU},
    TIME: {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0, "hour": 3600.0, "hours": 3600.0}
    | {"d": _DAY, "day": _DAY, "days": _DAY, "year": 365.25 * _DAY, "years": 365.25 * _DAY},
    _MASS: {"kg": 1.0, "g": 1e-3},
    _FORCE: {"N": 1.0, "kN": 1e3, "mN": 1e-3, "uN": 1e-6, "μN": 1e-6},
    _POWER: {"W": 1.0, "kW": 1e3},
    PURE: {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "μrad": 1e-6, "deg": _DEGREE, "°": _DEGREE, "%": 0.01}
    | {"arcsec": _DEGREE / 3600},
}
USUAL_WORDS = {word: (factor, dimension) for dimension, words in _USUAL.items() for word, factor in words.items()}

EVERYDAY_WORDS = frozenset(USUAL_WORDS).union(
    ("meter", "kilometer", "ft", "inch", "nmi", "sec", "second", "minute", "hr", "yr", "Hz", "t", "kilogram", "tonne"),
    ("lb", "newton", "lbf", "Pa", "kPa", "MPa", "bar", "J", "kJ", "MJ", "K", "degree", "radian", "rpm"),
)
"""These are units even in a model that has them as names. ``docs/units.md`` publishes the list."""

_RUN_TOGETHER = re.compile(r"([uμmkM]?N)(ms|m|s)")  # as on a data sheet; to Pint, `Nm` is a count of yarn
_RARE_PREFIXES = (
    "quetta",
    "ronna",
    "yotta",
    "zetta",
    "exa",
    "peta",
    "tera",
    "atto",
    "zepto",
    "yocto",
    "ronto",
    "quecto",
)
_SI = {"meter": "m", "second": "s", "kilogram": "kg", "kelvin": "K", "ampere": "A", "mole": "mol", "candela": "cd"}
_EXPONENT = r"(?:\^(\([^()]*\)|[-+]?[0-9.]+))?"
_FACTOR = re.compile(rf"([*/]?)(?:\(((?:[^()]|\([^()]*\))*)\)|([^*/^()]+)){_EXPONENT}")


@dataclass(frozen=True)
class ParsedUnit:
    """One of this unit is ``factor`` in SI. ``words`` are the names in its text."""

    text: str
    factor: float
    dimension: Dimension
    words: tuple[str, ...]

    @property
    def unit(self) -> Unit:
        return Unit("" if self.text == "1" else self.text, self.factor)


class UnitError(InputError):
    """``word`` is the part of a unit that Pint does not know, if that is the fault."""

    def __init__(self, message: str, word: str = "") -> None:
        super().__init__(message)
        self.word = word


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> ParsedUnit:
    """A unit such as ``km^3/s^2`` or ``kg/(m*s)``. Raises `UnitError`."""
    return _combined(text, _meaning)


def first_release_unit(text: str) -> ParsedUnit:
    """A unit as the first release read it, with every word as Pint has it."""
    return _combined(text, lambda word: (1.0, PURE) if word == "1" else USUAL_WORDS.get(word) or pint_meaning(word))


def _combined(text: str, meaning: Callable[[str], tuple[float, Dimension]]) -> ParsedUnit:
    factor, dimension, words = 1.0, PURE, list[str]()
    pieces = list(_FACTOR.finditer(text))
    if "".join(piece[0] for piece in pieces) != text:
        raise UnitError(messages.NO_SUCH_UNIT.format(word=text), text)
    for piece in pieces:
        join, group, word, exponent_text = piece.groups()
        part = _combined(group, meaning) if group else ParsedUnit(word, *meaning(word or "1"), (word,))
        try:
            exponent = Fraction((exponent_text or "1").strip("()")) * (-1 if join == "/" else 1)
            factor *= part.factor ** float(exponent)
        except (ArithmeticError, ValueError):
            raise UnitError(messages.UNIT_OUT_OF_RANGE.format(unit=text)) from None
        dimension = times(dimension, power(part.dimension, exponent)) or PURE
        words += part.words
    if not 0 < factor < math.inf or not is_reasonable(dimension):
        raise UnitError(messages.UNIT_OUT_OF_RANGE.format(unit=text))
    return ParsedUnit(text, factor, dimension, tuple(words))


def is_reasonable(dimension: Dimension) -> bool:
    return all(max(abs(n.numerator), n.denominator) <= limits.UNIT_EXPONENT for _, n in dimension)


def describe(dimension: Dimension | None) -> str:
    """A dimension in SI base units, as a model would spell it: ``m/s^2``. A pure number is ``""``."""
    above = [_raised(base, exponent) for base, exponent in dimension or () if exponent > 0]
    below = [_raised(base, -exponent) for base, exponent in dimension or () if exponent < 0]
    if not below:
        return "*".join(above)
    return ("*".join(above) or "1") + "/" + (below[0] if len(below) == 1 else f"({'*'.join(below)})")


def si_unit(dims: tuple[Dimension | None, ...]) -> Unit:
    """The SI unit of these elements, with the text "SI" if they differ."""
    kinds = {dimension for dimension in dims if dimension is not None}
    return Unit("SI" if len(kinds) > 1 else describe(next(iter(kinds), None)), 1.0)


def _raised(base: str, exponent: Fraction) -> str:
    if exponent == 1:
        return base
    return f"{base}^{float(exponent):g}" if exponent.denominator <= 2 else f"{base}^({exponent})"


def _meaning(word: str) -> tuple[float, Dimension]:
    if word == "1":
        return 1.0, PURE
    if joined := _RUN_TOGETHER.fullmatch(word):
        product = parse_unit("*".join([joined[1], *joined[2]]))
        return product.factor, product.dimension
    return USUAL_WORDS.get(word) or pint_meaning(word)


def rare_prefix(word: str) -> str:
    """Pint's name for a word that it reads with a prefix that few would use, as in `Rm`; otherwise ""."""
    if len(word) != 2 or word in EVERYDAY_WORDS or word in ("TW", "TJ", "PJ") or _RUN_TOGETHER.fullmatch(word):
        return ""
    readings = _registry().parse_unit_name(word)
    is_rare = readings and all(prefix in _RARE_PREFIXES for prefix, _, _ in readings)
    return "".join(readings[0][:2]) if is_rare else ""


@lru_cache(maxsize=1024)
def pint_meaning(word: str) -> tuple[float, Dimension]:
    """The SI factor and the dimension of one word, according to Pint."""
    import pint

    try:
        name = _registry().get_name({"AU": "au", "°C": "degC", "°F": "degF"}.get(word, word))
        one, zero = (_registry().Quantity(size, name).to_base_units() for size in (1.0, 0.0))
    except (pint.PintError, ValueError):
        raise UnitError(messages.NO_SUCH_UNIT.format(word=word), word) from None
    if zero.magnitude:
        raise UnitError(messages.OFFSET_UNIT.format(word=word))
    bases = [
        (_SI[base], Fraction(str(exponent)).limit_denominator(12)) for base, exponent in one.unit_items() if base in _SI
    ]
    return float(one.magnitude), tuple(sorted(bases))


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()
