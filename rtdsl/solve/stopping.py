"""Stopping a solve between iterations, on Ctrl-C or at the time limit, and keeping its history."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rtdsl.options import Options
from rtdsl.solve.design import Iteration, Progress

INTERRUPTED = "interrupted; this is the last accepted iterate"
OVER_ALLOWANCE = "this start took more work than it was allowed"


class Stopping:
    def __init__(self, options: Options, progress: Progress | None) -> None:
        self.history: list[Iteration] = []
        self.interrupted = False
        self.nearest = math.inf  # the least sum of violations at any of IPOPT's iterates
        self.work = 0  # substeps, summed over IPOPT's iterations: unlike the clock, it is the same in every run
        self._limit, self._progress = options.time_limit, progress
        self._allowed = math.inf
        self._deadline = time.monotonic() + options.time_limit

    @property
    def spent(self) -> str:
        """Why the solve must stop now, or "" if it may go on."""
        if self.interrupted:
            return INTERRUPTED
        if time.monotonic() > self._deadline:
            return f"stopped at the time limit of {self._limit:g} s; this is the last accepted iterate"
        return OVER_ALLOWANCE if self.work > self._allowed else ""

    @property
    def seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def record(self, iteration: Iteration) -> None:
        self.history.append(iteration)
        try:
            if self._progress:
                self._progress(iteration)
        except KeyboardInterrupt:
            self.interrupted = True

    @contextmanager
    def allowing(self, work: float) -> Iterator[None]:
        """Within this, the solve is also `spent` after so much more work."""
        before, self._allowed = self._allowed, min(self._allowed, self.work + work)
        try:
            yield
        finally:
            self._allowed = before

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The solvers swallow or mangle an exception raised inside them, so the first Ctrl-C only sets a flag."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def note(*_: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
