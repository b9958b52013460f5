"""What a sweep solves: a model, a grid and the options, checked and made ready to send to workers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from rtdsl.astro.spk import SpkBody
from rtdsl.astro.track import Track
from rtdsl.errors import InputError, ModelError
from rtdsl.language.model import CheckedModel
from rtdsl.options import Options
from rtdsl.sweep.grid import Grid, Point
from rtdsl.sweep.outcome import columns_of
from rtdsl.sweep.sheet import Sheet, digest
from rtdsl.sweep.task import Task

# The options as the first release put them into a table's ids. This never changes, or no table would resume.
_FIRST_OPTIONS: dict[str, object] = {
    "method": "state-feedback",
    "solver": "auto",
    "max_iterations": 300,
    "time_limit": 0.0,
    "samples": 2000,
    "seed": 0,
    "max_tightenings": 4,
    "acceptance": "original",
    "tau": 2.0,
}


@dataclass(frozen=True, eq=False)
class Study:
    """``variant`` checks the model with other parameters. ``options`` gives a checked model's options."""

    model: CheckedModel
    variant: Callable[[Mapping[str, str]], CheckedModel]
    grid: Grid
    options: Callable[[CheckedModel], Options]
    deterministic: bool

    @cached_property
    def sheet(self) -> Sheet:
        return Sheet(self.grid, columns_of(self._first_valid()), self._digest(self.model), self._earlier_digest)

    def task(self, point: Point, start: bytes | None, *, keeps_samples: bool) -> Task:
        """Bodies are sampled here, where their files are. Raises `InputError` if the point's model is wrong."""
        model = self.variant(self.grid.params(point))
        return Task(point, model.sources, _tracks(model), self.options(model), self.deterministic, start, keeps_samples)

    def _first_valid(self) -> CheckedModel:
        """If no point makes a model, the values have a mistake, such as a missing unit, and no table would help."""
        errors = []
        for point in self.grid.points:
            try:
                return self.variant(self.grid.params(point))
            except ModelError as error:
                errors.append(error)
        raise errors[0]

    def _earlier_digest(self) -> str:
        """The first release cut a kernel's track into other pieces."""
        bodies = {
            name: replace(body, ephemeris=replace(body.source, has_joints=False))
            for name, body in self.model.bodies.items()
            if isinstance(body.source, SpkBody)
        }
        try:
            return self._digest(replace(self.model, bodies={**self.model.bodies, **bodies}))
        except InputError:  # then it refused this model
            return ""

    def _digest(self, model: CheckedModel) -> str:
        """Of all that decides the results, but for the varied values. The model's file may be renamed."""
        sources, varied = self.model.sources, [axis.name for axis in self.grid.axes]
        fixed = sorted((name, text.replace(" ", "")) for name, text in sources.params.items() if name not in varied)
        # Single precision hides the rounding by which machines differ.
        bodies = [track.states(track.knots).astype(np.float32).tobytes().hex() for track in _tracks(model).values()]
        settings = f"({varied!r}, {fixed!r}, {_options_text(self.options(self.model))}, {self.deterministic!r})"
        return digest(*sources.files.values(), *bodies, settings, length=8)


def _options_text(options: Options) -> str:
    """Only an option that is not at its default counts, so that neither a new option nor a new default changes this."""
    chosen = {f.name: getattr(options, f.name) for f in fields(options) if getattr(options, f.name) != f.default}
    chosen.pop("time_limit", None)  # a table may be resumed with more time
    values = _FIRST_OPTIONS | dict(sorted(chosen.items()))
    return f"Options({', '.join(f'{name}={value!r}' for name, value in values.items())})"


def _tracks(model: CheckedModel) -> dict[str, Track]:
    first, last = ((model.timeline.epoch or 0.0) + time for time in model.timeline.window)
    return {name: Track.fit(body.ephemeris, first, last) for name, body in model.bodies.items()}
