"""What a sweep solves: a model, a grid and the options, checked and made ready to send to workers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtdsl.astro.track import Track
from rtdsl.errors import ModelError
from rtdsl.language.model import CheckedModel
from rtdsl.options import Options
from rtdsl.sweep.grid import Grid, Point
from rtdsl.sweep.outcome import columns_of
from rtdsl.sweep.sheet import Sheet, digest
from rtdsl.sweep.task import Task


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
        return Sheet(self.grid, columns_of(self._first_valid()), self._digest())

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

    def _digest(self) -> str:
        """Of all that decides the results, but for the varied values. The model's file may be renamed."""
        sources, varied = self.model.sources, [axis.name for axis in self.grid.axes]
        fixed = sorted((name, text.replace(" ", "")) for name, text in sources.params.items() if name not in varied)
        options = replace(self.options(self.model), time_limit=0.0)
        # Single precision hides the rounding by which machines differ.
        bodies = [
            track.states(track.knots).astype(np.float32).tobytes().hex() for track in _tracks(self.model).values()
        ]
        return digest(*sources.files.values(), *bodies, repr((varied, fixed, options, self.deterministic)), length=8)


def _tracks(model: CheckedModel) -> dict[str, Track]:
    first, last = ((model.timeline.epoch or 0.0) + time for time in model.timeline.window)
    return {name: Track.fit(body.ephemeris, first, last) for name, body in model.bodies.items()}
