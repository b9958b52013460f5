"""Small models whose answers are known in closed form. Each says where its answer comes from, and what to expect."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from rtdsl.cli import execute

MODELS = sorted((Path(__file__).parent / "models").glob("*.rtm"))


def values(entries):
    return SimpleNamespace(**{name: entry["value"] for name, entry in (entries or {}).items()})


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_a_known_answer(path, capsys):
    text = path.read_text(encoding="utf-8")
    words = " ".join(re.findall(r"^# run with: (.*)", text, re.M)).split()
    code = execute(["run", str(path), "--json", "--jobs", "1", *words])
    result = json.loads(capsys.readouterr().out)
    flights = result["monte_carlo"] or {}
    names = {
        "code": code,
        "objective": (result["objective"] or {}).get("value"),
        "sampled": (flights.get("objective") or {}).get("value"),
        "report": values(result["reports"]),
        "flown": values(flights.get("reports")),
        "says": lambda words: any(words in warning for warning in result["warnings"]),
        "near": lambda value, right, share: value == pytest.approx(right, rel=share),
    }
    expected = re.findall(r"^# expect: (.*)", text, re.M)
    assert expected
    assert [condition for condition in expected if not eval(condition, names)] == [], names
