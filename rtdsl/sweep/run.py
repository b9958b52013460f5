"""Running a sweep: hand out each point once its neighbour is solved, and keep what comes back."""

import shutil
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from rtdsl.errors import InputError
from rtdsl.files import require_writable, write_atomically
from rtdsl.sweep.grid import Point
from rtdsl.sweep.outcome import Outcome
from rtdsl.sweep.study import Study
from rtdsl.sweep.task import Answer, Task, failure, lost_point, solve_point
from rtdsl.workers import Workers

SweepProgress = Callable[[int, int], None]
"""Takes the number of points that are done, and of all points."""

_WRITING_SHARE = 0.05  # of the time: a long table of quick points is not written again after every one


@dataclass(frozen=True)
class Files:
    """The CSV ``table``, which is resumed unless ``restart`` is set, and a folder for every point's solution."""

    table: Path | None = None
    solutions: Path | None = None
    restart: bool = False


def run_sweep(study: Study, files: Files, workers: Workers, progress: SweepProgress | None) -> dict[Point, Outcome]:
    """After Ctrl-C, the outcomes so far."""
    outcomes: dict[Point, Outcome] = {}
    if files.table:
        if files.table.suffix.lower() not in (".csv", ".txt", ""):
            raise InputError(f"cannot write {files.table}: a sweep's table is CSV, so end its name in .csv")
        require_writable(files.table)
        if files.table.is_file() and not files.restart:
            outcomes = study.sheet.read(files.table)
    with _solutions_folder(files) as folder:
        run = _Run(study, files, folder, outcomes, progress)
        try:
            run.report()
            while run.ready:
                for _, answer in workers.as_completed(solve_point, run, lost_point):
                    run.keep(answer)
        except KeyboardInterrupt:
            return outcomes
        finally:
            run.write_table()
        if files.table and not files.solutions:
            shutil.rmtree(folder, ignore_errors=True)
    return outcomes


@contextmanager
def _solutions_folder(files: Files) -> Iterator[Path]:
    """Where neighbours' solutions wait. Beside a table they outlast an interruption, so resuming changes no result."""
    folder = files.solutions or (files.table and files.table.with_name(f".{files.table.name}.starts"))
    if not folder:
        with TemporaryDirectory(prefix="rtdsl-") as scratch:
            yield Path(scratch)
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    try:
        require_writable(folder / "solution.rts")
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()  # only if it is empty


class _Run:
    """An iterator of the tasks that are ready. Having run dry, it has more again once an answer has been kept."""

    def __init__(
        self, study: Study, files: Files, folder: Path, outcomes: dict[Point, Outcome], progress: SweepProgress | None
    ) -> None:
        self._study, self._files, self._folder = study, files, folder
        self._outcomes, self._progress = outcomes, progress
        self._next_write = 0.0
        self.ready: deque[Point] = deque()
        self._waiting: Mapping[Point, list[Point]] = defaultdict(list)
        for point, parent in study.grid.parents.items():
            if point not in outcomes:
                (self.ready if parent is None or parent in outcomes else self._waiting[parent]).append(point)

    def __iter__(self) -> "_Run":
        return self

    def __next__(self) -> Task:
        while self.ready:
            point = self.ready.popleft()
            try:
                return self._study.task(point, self._start(point), keeps_samples=bool(self._files.solutions))
            except InputError as error:
                self.keep(Answer(point, failure(error)))
        raise StopIteration

    def keep(self, answer: Answer) -> None:
        if answer.saved and (self._files.solutions or self._waiting[answer.point]):
            write_atomically(self._saved(answer.point), answer.saved)
        self._outcomes[answer.point] = answer.outcome
        self.ready.extend(self._waiting[answer.point])
        if time.monotonic() >= self._next_write:
            self.write_table()
        self.report()

    def report(self) -> None:
        if self._progress:
            self._progress(len(self._outcomes), len(self._study.grid.points))

    def write_table(self) -> None:
        began = time.monotonic()
        if self._files.table and self._outcomes:
            self._study.sheet.write(self._files.table, self._outcomes)
        self._next_write = began + (time.monotonic() - began) / _WRITING_SHARE

    def _start(self, point: Point) -> bytes | None:
        """The solution of the nearest ancestor that converged."""
        for ancestor in self._study.grid.ancestors(point):
            outcome = self._outcomes.get(ancestor)
            if outcome and outcome.status == "converged" and self._saved(ancestor).is_file():
                return self._saved(ancestor).read_bytes()
        return None

    def _saved(self, point: Point) -> Path:
        return self._folder / f"{self._study.sheet.ids[point]}.rts"
