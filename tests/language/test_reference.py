"""The language reference tells the truth."""

import dataclasses
import re
from pathlib import Path

import pytest

from rtdsl.language import limits, parse
from rtdsl.language.check.expressions import FUNCTIONS
from rtdsl.language.syntax.parser import RESERVED
from rtdsl.options import Options

PAGE = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")


def test_the_example_is_a_model():
    [example] = re.findall("```rtm\n(.*?)```", PAGE, re.DOTALL)
    assert parse(example).warnings == ()


def test_every_function_and_reserved_word_is_there():
    assert [name for name in FUNCTIONS if not re.search(f"`{name}[`(]", PAGE)] == []
    assert set(re.findall(r"`(\w+)`", re.search(r"The reserved words are (.*?)\.", PAGE)[1])) == {"t", *RESERVED}


@pytest.mark.parametrize("option", dataclasses.fields(Options), ids=lambda option: option.name)
def test_every_option_is_there_with_its_default(option):
    shown = "none" if option.default == float("inf") else f"`{option.default!r}`".replace("'", '"')
    if option.name == "samples":
        shown = "[enough](monte-carlo.md#how-many-flights)"
    assert f"| `{option.name}` | {shown} |" in PAGE


def test_every_limit_is_there():
    table = PAGE[PAGE.index("\n## Limits") :]
    counts = {value for name, value in vars(limits).items() if isinstance(value, int) and name != "ERRORS"}
    assert counts <= {int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*", table)}
