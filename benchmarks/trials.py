"""Runs of missions under uncertainty: each in a process of its own, within a CPU limit, and kept in a results file."""

import hashlib
import json
import re
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from math import hypot
from pathlib import Path
from statistics import fmean, stdev
from threading import Lock
from typing import Any

import click

from benchmarks.processes import CHECKOUT, limited
from rtdsl.language import load

BATCHES = 10  # of flights, whose scatter gives the sampling error
STUDENT = 2.262  # standard errors in a 95% interval, from so many batches or seeds
SEEDS = 10  # of the run itself, whose flights choose how far its limits are tightened
SETTLED = 1e-4  # of an objective: the solver's own tolerance, which is all the error of one that has no scatter
NEARLY = 0.85  # of a CPU limit: the kernel enforces it by a coarser clock than it reports
FLY = """
import json, sys, rtdsl
solution, flights, batches = rtdsl.read_solution(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
print(json.dumps([solution.monte_carlo(flights, seed=1 + i, jobs=1).objective for i in range(batches)]))
"""


@dataclass(frozen=True)
class Trial:
    """``text`` is run in place of the file at ``path``. The design is then flown afresh, if there are ``flights``."""

    path: Path
    label: str
    text: str
    words: tuple[str, ...] = ()
    flights: int = 0

    @staticmethod
    def of(path: Path, flights: int = 0) -> "Trial":
        """As written, with the words of its ``# run with:`` lines."""
        text = path.read_text(encoding="utf-8")
        words = shlex.split(" ".join(re.findall(r"^# run with: (.*)", text, re.MULTILINE)))
        return Trial(path, "as written", text, tuple(words), flights)

    @property
    def key(self) -> str:
        return hashlib.sha256(repr((self.text, self.words, self.flights)).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Outcome:
    """``ending`` is "pass" or says what went wrong. ``sampled`` is within ``error`` of the truth 19 times in 20."""

    ending: str
    cpu_seconds: float
    megabytes: float
    printed: float | None = None
    unit: str = ""
    is_maximised: bool = False
    sampled: float | None = None
    error: float = 0.0
    warnings: Sequence[str] = ()

    @property
    def passed(self) -> bool:
        return self.ending == "pass"

    def loss(self, other: "Outcome") -> float:
        """By how much the sampled objective is worse than the other's. Both must have one."""
        return (other.sampled - self.sampled) if self.is_maximised else (self.sampled - other.sampled)

    def is_worse(self, other: "Outcome") -> bool:
        """Beyond the sampling error of the two."""
        if self.sampled is None or other.sampled is None:
            return False
        return self.loss(other) > hypot(self.error, other.error) + SETTLED * abs(other.sampled)


class Trials:
    """Runs ``jobs`` trials at a time, but none that the ``results`` file has. Delete it when the solver changes."""

    def __init__(self, jobs: int, cpu_limit: int, results: Path | None) -> None:
        self._jobs, self._cpu_limit, self._results, self._lock = jobs, cpu_limit, results, Lock()
        lines = results.read_text(encoding="utf-8").splitlines() if results and results.exists() else []
        self._known = {entry["key"]: Outcome(**entry["outcome"]) for entry in map(json.loads, lines)}

    def outcomes(self, trials: Iterable[Trial]) -> Iterator[Outcome]:
        """In the order of the trials."""
        with ThreadPoolExecutor(self._jobs) as pool:
            yield from pool.map(self._outcome, trials)

    def over_seeds(self, trial: Trial, outcome: Outcome) -> Outcome:
        """With the sampling error of the design in its ``error`` too. One that no flights have shaped has none."""
        seeded = (replace(trial, words=(*trial.words, "--seed", str(seed)), flights=0) for seed in range(1, SEEDS))
        values = [each.printed for each in (outcome, *self.outcomes(seeded)) if each.passed]
        return replace(outcome, error=hypot(outcome.error, STUDENT * stdev(values))) if len(values) > 1 else outcome

    def _outcome(self, trial: Trial) -> Outcome:
        known = self._known.get(trial.key)
        if known and not (known.ending == "out of time" and known.cpu_seconds < NEARLY * self._cpu_limit):
            return known
        with tempfile.TemporaryDirectory() as folder:
            outcome = _run(trial, Path(folder), self._cpu_limit)
        if self._results and outcome.ending != "interrupted":
            entry = {"mission": trial.path.stem, "label": trial.label, "key": trial.key, "outcome": asdict(outcome)}
            with self._lock, self._results.open("a", encoding="utf-8") as file:
                print(json.dumps(entry), file=file)
        return outcome


def missions(folder: Path, names: Sequence[str]) -> list[Path]:
    """Those under uncertainty, but for any whose ``# expect:`` line does not ask for a pass."""
    paths = {path.stem: path.resolve() for path in sorted(folder.glob("*.rtm"))}
    if unknown := [name for name in names if name not in paths]:
        raise click.UsageError(f"{folder} has no {unknown[0]}.rtm")
    not_to_pass = re.compile(r"^# expect: code (?!== 0)", re.MULTILINE)
    chosen = [paths[name] for name in names or paths]
    return [path for path in chosen if not not_to_pass.search(path.read_text("utf-8")) and load(path).is_uncertain]


def trial_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The names of some models, and the arguments of `Trials`."""
    for option in (
        click.option("--results", type=click.Path(dir_okay=False, path_type=Path), help="A file to resume from."),
        click.option("--cpu-limit", type=click.IntRange(1), default=180, help="Seconds for each run."),
        click.option("--jobs", type=click.IntRange(1), default=1, help="Processes."),
        click.argument("names", nargs=-1),
    ):
        command = option(command)
    return command


folder_option = click.option(
    "--folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default=CHECKOUT / "models",
    help="Of the missions; by default, the bundled ones.",
)


def echo_row(*cells: object, is_heading: bool = False) -> None:
    click.echo("| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |")
    if is_heading:
        click.echo("|---" * len(cells) + "|")


def _run(trial: Trial, folder: Path, cpu_limit: int) -> Outcome:
    model, saved = folder / trial.path.name, folder / f"{trial.key}.rts"
    for neighbour in trial.path.parent.iterdir():  # the model may include or read any of them
        if neighbour.name != model.name:
            (folder / neighbour.name).symlink_to(neighbour)
    model.write_text(trial.text, encoding="utf-8")
    words = "--json", "--jobs", 1, *trial.words, *(("--out", saved) if trial.flights else ())
    run = limited(cpu_limit, sys.executable, "-m", "rtdsl", "run", model, *words)
    used = run.cpu_seconds, run.megabytes
    if run.status not in (0, 3, 4):
        endings = {2: "refused", 130: "interrupted", -2: "interrupted"}
        is_late = run.status < 0 and run.cpu_seconds > NEARLY * cpu_limit
        return Outcome("out of time" if is_late else endings.get(run.status, "crashed"), *used, warnings=[run.errors])

    found = run.json
    if found["status"] != "converged":
        return Outcome(found["status"].replace("_", " "), *used, warnings=[found["message"]])
    ending, objective = "pass" if run.status == 0 else "fails in flight", found["objective"]
    if objective is None:
        return Outcome(ending, *used, warnings=found["warnings"])
    printed = objective["value"], objective["unit"], found["objective_text"].startswith("maximize")
    flown = _flown(saved, trial.flights, cpu_limit) if trial.flights else ()
    return Outcome(ending, *used, *printed, *flown, warnings=found["warnings"])


def _flown(saved: Path, flights: int, cpu_limit: int) -> tuple[float | None, float]:
    """The sampled objective and its error. All trials have the same seeds, and the solve has seen none of them."""
    run = limited(cpu_limit, sys.executable, "-c", FLY, saved, max(flights // BATCHES, 1), BATCHES)
    values = json.loads(run.output) if run.status == 0 else [None]
    return (None, 0.0) if None in values else (fmean(values), STUDENT * stdev(values) / BATCHES**0.5)
