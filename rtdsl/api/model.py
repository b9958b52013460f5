"""Models. Loading one imports no solver: each method imports what it needs."""

import logging
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtdsl import language
from rtdsl.api.arguments import FilePath, unknown, with_options
from rtdsl.errors import Diagnostic, InputError, memory_errors
from rtdsl.language.model import CheckedModel
from rtdsl.output.outline import outline, source_html
from rtdsl.output.progress import ProgressLine
from rtdsl.output.tables import as_html, as_text

if TYPE_CHECKING:
    from rtdsl.api.solution import Solution
    from rtdsl.api.sweep import Sweep
    from rtdsl.derive import Derivation

Params = Mapping[str, Any]

_log = logging.getLogger(__name__)


def load(path: FilePath, params: Params | None = None) -> "Model":
    """Reads and checks a ``.rtm`` file. Raises `ModelError` if the model is wrong.

    ``params`` replaces the values of parameters: text such as ``"0.3 N"``, numbers, lists or dates.
    """
    if isinstance(path, str) and "\n" in path:
        raise InputError("load takes the name of a file; rtdsl.parse takes a model's text")
    return Model(language.load(path, params))


def parse(text: str, params: Params | None = None, *, name: str = "<model>", folder: FilePath | None = None) -> "Model":
    """As `load`, for a model's text. Errors call it ``name``, and the files that it names are in ``folder``."""
    if not isinstance(text, str) or (text.endswith(".rtm") and "\n" not in text and "#" not in text):
        raise InputError("parse takes a model's text; rtdsl.load takes the name of a file")
    return Model(language.parse(text, params, name=name, folder=folder))


class Model:
    """A checked model, from `load` or `parse`. It never changes."""

    def __init__(self, checked: CheckedModel) -> None:
        self._checked = checked

    @property
    def title(self) -> str:
        return self._checked.title

    @property
    def text(self) -> str:
        sources = self._checked.sources
        return sources.files[sources.main]

    @property
    def params(self) -> dict[str, str]:
        """Each parameter's value as it was written or replaced."""
        written = {name: param.body.span.text for name, param in self._checked.params.items()}
        return written | dict(self._checked.sources.params)

    @property
    def is_uncertain(self) -> bool:
        """Whether there is any noise or dispersion."""
        return self._checked.is_uncertain

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """What is allowed but probably not meant, such as a name that nothing uses."""
        return self._checked.warnings

    def with_params(self, params: Params | None = None, /, **more: Any) -> "Model":
        """The same model with these parameters replaced too."""
        return Model(self._variant({**(params or {}), **more}))

    def solve(
        self,
        *,
        method: str | None = None,
        deterministic: bool = False,
        start: "Solution | FilePath | None" = None,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: bool = False,
        **options: Any,
    ) -> "Solution":
        """Solves, and where there is noise, verifies by Monte Carlo and tightens any limit that this refutes.

        A solve that fails or is interrupted raises nothing: see `Solution.status` and `Solution.message`.

        Args:
            method: "state-feedback" or "block-cholesky".
            deterministic: Leave out all noise and dispersion.
            start: A solution, or its file, to start from. Its mesh and parameters may differ.
            jobs: Processes for a large Monte Carlo run; by default, one for each core.
            scheduler: The address of a Dask scheduler to use instead.
            progress: Show a line of progress, in a terminal or a notebook.
            options: Any of the model's ``options``, such as ``samples`` (0 skips Monte Carlo), ``seed``,
                ``max_tightenings``, ``max_iterations`` and ``time_limit`` in seconds.
        """
        settings = with_options(self._checked.options, {"method": method, **options})
        with memory_errors(), ProgressLine(progress, self._checked.objective) as line:
            from rtdsl.api.solution import Solution, result_of
            from rtdsl.compile import compile_model
            from rtdsl.pipeline import solve_problem
            from rtdsl.workers import Workers

            began = time.perf_counter()
            with Workers(jobs, scheduler) as workers:
                origin = None if start is None else result_of(start)
                _log.info("compiling %s, with %d nodes", self.title, self._checked.timeline.nodes)
                problem = compile_model(self._checked, deterministic=deterministic)
                if scheduler and problem.is_uncertain and settings.samples:
                    _ = workers.count  # connects now, so that a wrong address does not cost a finished solve
                result = solve_problem(problem, settings, start=origin, workers=workers, line=line)
        _log.info("finished: %s, after %d iterations", result.design.status, len(result.design.history))
        return Solution(replace(result, seconds=time.perf_counter() - began), Model(result.model))

    def derive(self, method: str | None = None) -> "Derivation":
        """The model's equations, Jacobians and convex subproblem in SymPy, as a document that a notebook typesets."""
        from rtdsl.derive import derive

        return derive(self._checked, with_options(self._checked.options, {"method": method}).method)

    def sweep(
        self,
        vary: Mapping[str, str | Iterable[Any]],
        *,
        out: FilePath | None = None,
        restart: bool = False,
        solutions: FilePath | None = None,
        deterministic: bool = False,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: bool = True,
        **options: Any,
    ) -> "Sweep":
        """Solves at every combination of some parameters' values. Ctrl-C returns the points so far.

        Args:
            vary: For each parameter, a list of values, or text such as ``"0.3 N to 0.4 N in 5"``.
            out: A CSV file, with a row for each point. If it has some of them already, only the rest are solved.
            restart: Replace ``out``, whatever it holds.
            solutions: A folder in which to save each point's solution.
            jobs: Processes; by default, one for each core. The results do not depend on it.
            options: As for `solve`, and so are the other arguments.
        """
        from rtdsl.api.sweep import Sweep
        from rtdsl.sweep.axes import Axis
        from rtdsl.sweep.grid import Grid
        from rtdsl.sweep.run import Files, run_sweep
        from rtdsl.sweep.study import Study
        from rtdsl.workers import Workers

        if not isinstance(vary, Mapping):
            raise InputError('vary takes a dictionary, such as {"thrust": ["0.3 N", "0.4 N"]}')
        for name in vary:
            if name not in self._checked.params:
                raise unknown("parameter", name, self._checked.params)
        grid = Grid(tuple(Axis.of(name, values) for name, values in vary.items()))
        study = Study(
            self._checked, self._variant, grid, lambda model: with_options(model.options, options), deterministic
        )
        files = Files(None if out is None else Path(out), None if solutions is None else Path(solutions), restart)
        with Workers(jobs, scheduler) as workers, ProgressLine(progress) as line:
            return Sweep(self.title, study.sheet, run_sweep(study, files, workers, line.points))

    def _variant(self, params: Params) -> CheckedModel:
        """From the text and the bodies already read, so that editing a file does not change a sweep under way."""
        bodies: dict[str, Any] = {name: body.source for name, body in self._checked.bodies.items()}
        return language.rebuild(self._checked.sources, bodies, params)

    def __repr__(self) -> str:
        return f"<rtdsl.Model {self.title!r}>"

    def __str__(self) -> str:
        return as_text(outline(self._checked))

    def _repr_html_(self) -> str:
        return as_html(outline(self._checked)) + source_html(self.text)
