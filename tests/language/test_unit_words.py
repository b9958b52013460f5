"""Words that could be a unit or a name, and units that could be misread."""

import re
from pathlib import Path

import pytest

from rtdsl.language.units import EVERYDAY_WORDS, parse_unit


def said(model):
    return [warning.message for warning in model.warnings if "never used" not in warning.message]


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("param Rm = 1737 km; report a = 2 Rm", "2 * Rm"),
        ("param c = 3 km/s; report a = 1 N / (2 c)", "2 * c"),
        ("param c = 3 km/s; report a = 2 N/c", "2 N / c"),
        ("let T = 3 s; report a = [1, 2] T", "[...] * T"),
        ("let f(R) = 2 R; report a = f(1)", "2 * R"),
        ("report L = 1 m; report a = 2 L", "2 * L"),
    ],
)
def test_an_own_name_after_a_number_is_refused(refusal, text, fix):
    assert refusal(text).hint == f"write `{fix}`"


def test_a_navigators_nautical_mile_is_explained(refusal):
    assert "`nmi`" in refusal("report a = 100 NM").hint


def test_the_everyday_units_are_those_published():
    page = (Path(__file__).parents[2] / "docs" / "units.md").read_text(encoding="utf-8")
    table = page.partition("| Of | Words |")[2].partition("\n\n")[0]
    assert set(re.findall("`(.+?)`", table)) == EVERYDAY_WORDS
    assert all(parse_unit(word).factor > 0 for word in EVERYDAY_WORDS)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("report a = 20 mt", "`mt` is read as a thousandth of a tonne"),
        ("report a = 1 kg in ton", "`ton` is read as the US ton"),
        ("report a = 1 mil/s", "`mil` is read as an angle"),
        ("report a = 100 nm", "`nm` is read as a nanometre"),
        ("report a = 3 Rm", "`Rm` is read as the ronnameter"),
        ("report a = 1 rpm in Hz", "60 rpm is read as 6.28 Hz"),
        ("param top = 50 Hz; variable w : rpm; w <= top", "60 rpm is read as 6.28 Hz"),
        ("param d = 20 s\nreport a = 2 d", "`d` is read here as a unit"),
        ("param g = 9.81 m/s^2\nreport a = 3 g", "`g` is read here as a unit"),
        ("param g = 9.81 m/s^2\nreport a = -3 g * 2 kg", "`g` is read here as a unit"),
        ("param g = 9.81 m/s^2\nreport a = 3 g in kg; report b = 3 g + 1 kg", None),
        ("report a = 100 nm/s^2; report b = 20 t; report c = 1 Pa + 1 psi; report e = 3 Ah", None),
        ("report a = 1 rpm / (2 * pi) in Hz; report b = 3000 rpm / 10 Hz", None),
        ("param h = 100 km; param day = 86400 s\nreport a = 2 h + 1 day", None),
    ],
)
def test_warnings(cart, text, warning):
    assert [warning in message for message in said(cart(text))] == ([True] if warning else [])


@pytest.mark.parametrize(("word", "meant"), [("Nms", "N*m*s"), ("mNm", "mN*m"), ("Nm", "N*m"), ("kNs", "kN*s")])
def test_the_units_of_a_data_sheet(value_of, word, meant):
    assert value_of(f"2 {word}") == value_of(f"2 {meant}")
