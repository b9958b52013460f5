"""What a batch of flights knows: the filter's estimate, and the older ones that commands with a cut-off steer by."""

from dataclasses import dataclass, field, replace

import numpy as np

from rtdsl.montecarlo.simulate.factors import Factor
from rtdsl.montecarlo.simulate.propagate import Leg
from rtdsl.montecarlo.simulate.stage import Stage


@dataclass(eq=False)
class Knowledge:
    """``older`` has estimates that have had no data since a cut-off, by the row from which they are no longer used."""

    estimate: np.ndarray  # (states, flights)
    factor: Factor  # of its error
    older: dict[int, np.ndarray] = field(default_factory=dict)
    row: int = 0  # the next to steer

    def withhold(self, release: int) -> None:
        """Before a measurement that no row before ``release`` may use."""
        if release > self.row and release not in self.older:
            self.older[release] = self.estimate.copy()

    def usable(self) -> np.ndarray:
        """The estimate that the next row steers by."""
        self.row += 1
        estimate = next(iter(self.older.values()), self.estimate)
        self.older.pop(self.row, None)
        return estimate

    def advance(self, stage: Stage, leg: Leg) -> None:
        estimate, command, held = map(self.factor.of_flights, (self.estimate, leg.command, leg.held_factor))
        stage.spread(estimate, self.factor, replace(leg, command=command, held_factor=held))
        self.estimate = stage.predict(self.estimate, leg)
        self.older = {release: stage.predict(estimate, leg) for release, estimate in self.older.items()}

    def join(self, factor: np.ndarray) -> None:
        """Adds states that are estimated as zero, with this factor (some, some, flights) of their error."""
        wider = ((0, len(factor)), (0, 0))
        self.estimate = np.pad(self.estimate, wider)
        self.factor.join(factor)
        self.older = {release: np.pad(estimate, wider) for release, estimate in self.older.items()}

    def keep(self, size: int) -> None:
        """Drops all but the first states."""
        if size < len(self.estimate):
            self.estimate = self.estimate[:size]
            self.factor.keep(size)
            self.older = {release: estimate[:size] for release, estimate in self.older.items()}
