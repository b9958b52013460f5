"""Each requirement's saved margins and prices, and how they find their rows in the problem as it compiles today.

A requirement is known by the place of its statement, so its label may be reworded. If the compiler now gives it other
rows, the saved figures are spread over them so that the worst margin and the whole price stay as they were.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rtdsl.compile import Problem
from rtdsl.compile.requirements import Requirement
from rtdsl.language.sources import name_in
from rtdsl.output.saved.schema import BY_ROW
from rtdsl.solve.design import Design

Entry = Mapping[str, Any]

NOT_SAVED = np.inf  # the margin of a row that the writer's compiler did not have


def requirement_records(problem: Problem, design: Design) -> dict[str, Entry]:
    keys = numbered(f"{requirement.span.line}: {requirement.name}" for requirement in problem.requirements)
    return {
        key: {
            "name": requirement.name,
            "file": name_in(problem.model.sources, requirement.span),
            "line": requirement.span.line,
            "column": requirement.span.column,
            "sites": list(requirement.sites.indices),
            **{name: getattr(design, field)[requirement.rows] for name, field in BY_ROW.items()},
        }
        for key, requirement in zip(keys, problem.requirements, strict=True)
    }


def read_requirements(problem: Problem, records: Mapping[str, Entry]) -> tuple[Problem, dict[str, np.ndarray]]:
    """The problem with its requirements named and ordered as saved, and the design's arrays over its rows."""
    columns = {name: np.zeros(problem.program.margin.numel()) for name in BY_ROW}
    entries = _matched(problem, list(records.values()))
    for requirement in problem.requirements:
        columns["margins"][requirement.rows] = NOT_SAVED
        if requirement in entries:
            for name, values in _fitted(entries[requirement], requirement).items():
                columns[name][requirement.rows] = values
    rank = {id(entry): i for i, entry in enumerate(records.values())}
    ordered = sorted(problem.requirements, key=lambda r: rank.get(id(entries.get(r)), len(rank)))
    named = tuple(replace(r, name=str(entries[r]["name"])) if r in entries else r for r in ordered)
    return replace(problem, requirements=named), {field: columns[name] for name, field in BY_ROW.items()}


def numbered(names: Iterable[str]) -> list[str]:
    """A name that comes again gets " #2", " #3" and so on."""
    seen: Counter[str] = Counter()
    keys = []
    for name in names:
        seen[name] += 1
        keys.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return keys


def _matched(problem: Problem, entries: list[Entry]) -> dict[Requirement, Entry]:
    """At each place, those of the same name and shape are paired first, then of the same name, then the rest."""
    sources = problem.model.sources
    has_places = all(entry["file"] is not None for entry in entries)
    waiting = defaultdict(list)
    for entry in entries:
        waiting[(entry["file"], entry["line"], entry["column"]) if has_places else entry["line"]].append(entry)
    requirements = problem.requirements if has_places else _in_version_1_order(problem, [e["line"] for e in entries])
    matches: dict[Requirement, Entry] = {}
    for same_name, same_shape in ((True, True), (True, False), (False, True), (False, False)):
        for requirement in (r for r in requirements if r not in matches):
            span = requirement.span
            there = waiting[(name_in(sources, span), span.line, span.column) if has_places else span.line]
            for i, entry in enumerate(there):
                is_shaped = np.shape(entry["margins"]) == requirement.rows.shape
                if (entry["name"] == requirement.name or not same_name) and (is_shaped or not same_shape):
                    matches[requirement] = there.pop(i)
                    break
    return matches


def _in_version_1_order(problem: Problem, lines: list[int]) -> list[Requirement]:
    """Version 1 lists requirements file by file, in an order that only their ``lines`` give away."""
    files = defaultdict(list)
    for requirement in problem.requirements:
        files[name_in(problem.model.sources, requirement.span)].append(requirement)
    ordered: list[Requirement] = []

    def fit(name: str) -> tuple[float, int]:
        agreeing = sum(r.span.line == line for r, line in zip(files[name], lines[len(ordered) :], strict=False))
        return agreeing / len(files[name]), agreeing

    while files:
        ordered += files.pop(max(sorted(files), key=fit))
    return ordered


def _fitted(entry: Entry, requirement: Requirement) -> dict[str, np.ndarray]:
    """The entry's arrays in the shape of the requirement's rows."""
    saved = {name: np.asarray(entry[name], float) for name in BY_ROW}
    shape = saved["margins"].shape
    if len(shape) != 2 or 0 in shape or any(array.shape != shape for array in saved.values()):
        raise ValueError(f"the figures of {entry['name']} are out of shape")
    if shape == requirement.rows.shape:
        return saved
    sites, elements = requirement.rows.shape
    today: list[int | None] = [*requirement.sites.indices[:sites]]
    earlier = entry["sites"] if entry["sites"] is not None and len(entry["sites"]) == shape[0] else [None] * shape[0]
    fitted = {name: np.zeros(requirement.rows.shape) for name in BY_ROW}
    fitted["margins"][:], fitted["tolerances"][:] = NOT_SAVED, saved["tolerances"].max()
    for site, element in np.ndindex(shape):
        there = today.index(earlier[site]) if earlier[site] in today else min(site, sites - 1)
        row = there, min(element, elements - 1)
        fitted["prices"][row] += saved["prices"][site, element]
        if not saved["margins"][site, element] >= fitted["margins"][row]:
            for name in BY_ROW.keys() - {"prices"}:
                fitted[name][row] = saved[name][site, element]
    return fitted
