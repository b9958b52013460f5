"""The segments of an SPK file.

jplephem lists them, and evaluates the Chebyshev ones, such as DE440's, for many dates at once. SPICE does the rest.
"""

import contextlib
import math
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jplephem.daf import DAF
from jplephem.spk import build_segment

from rtdsl.astro.catalogue import same_body
from rtdsl.astro.epochs import DAY, J2000_JULIAN_DATE
from rtdsl.errors import InputError

_EQUATORIAL = 1  # SPICE's code for the frame J2000
_INERTIAL = range(1, 22)  # the frames that SPICE knows without a kernel
_POSITION_SERIES, _STATE_SERIES = 2, 3  # types of segment
_LISTED_STATES, _EVEN_STATES, _PACKETS, _GENERIC = (5, 9, 13), (8, 12), 18, (10, 14)  # types, by their layout
_AROUND_A_JUMP = (-4e-3, 4e-3)  # seconds; a track takes so short a piece as it is
_DIRECTORY_STEP = 100  # a list of epochs is followed by every hundredth of them
_LARGEST = 1e20  # km or km/s; beyond the galaxy
_MAX_SUMMARY_RECORDS = 4000  # of 25 segments each; in a damaged file they can form a ring
_RECORD_BYTES, _COMMENT_BYTES = 1024, 1000  # a DAF record, and how much of one holds comments


class Summary(NamedTuple):
    """A segment's entry in its file. ``start`` and ``end`` count words of eight bytes."""

    first: float
    last: float
    body: int
    centre: int
    frame: int
    type: int
    start: int
    end: int


@dataclass(frozen=True, eq=False)
class Segment:
    """The motion of ``body`` relative to ``centre`` between two epochs."""

    path: Path
    summary: Summary
    body: int
    centre: int
    first: float
    last: float

    def states(self, epochs: np.ndarray) -> np.ndarray:
        """(n, 6), in SI units and equatorial axes."""
        if self.summary.frame not in _INERTIAL:
            raise InputError(f"cannot use {self.path}: it gives body {self.body} in axes that are not inertial")
        evaluate = self._sum_series if self.summary.type in (_POSITION_SERIES, _STATE_SERIES) else self._ask_spice
        states = evaluate(np.clip(epochs, self.first, self.last))
        if not (np.abs(states) < _LARGEST).all():
            raise _damaged(self.path)
        if self.summary.frame != _EQUATORIAL:
            from rtdsl.astro import cspice

            states = states @ cspice.to_equatorial(self.summary.frame).T
        return 1e3 * states

    def joints(self) -> np.ndarray:
        """The epochs at which SPICE turns to other records, so that the motion has a slight kink.

        The layouts are those of NAIF's "SPK Required Reading". Series and difference lines join smoothly enough.
        """
        kind, start, end = self.summary.type, self.summary.start, self.summary.end
        if kind not in (*_LISTED_STATES, *_EVEN_STATES, _PACKETS, *_GENERIC):
            return np.empty(0)
        with _opened(self.path) as file:
            *_, before, count = file.read_array(max(end - 1, start), end)
            count, window = int(count), 2
            if not 0 < count <= end - start:
                raise _damaged(self.path)
            if kind in _GENERIC:  # ``count`` words of metadata: the sixth and seventh place the reference epochs
                base, count = map(int, file.read_array(end - count + 6, end - count + 7))
                epochs = file.read_array(start + base, min(start + base + count - 1, end))
            elif kind in _EVEN_STATES:
                first, step = file.read_array(end - 3, end - 2)
                epochs, window = first + step * np.arange(count), int(before) + 1
            elif kind == _PACKETS:
                last = end - 3 - (count - 1) // _DIRECTORY_STEP
                epochs = file.read_array(last - count + 1, last)
            else:
                epochs = file.read_array(start + 6 * count, start + 7 * count - 1)
                window = 2 if kind == 5 else int(before) + 1
        # An odd window is centred on a state, so it moves halfway between two, and the motion jumps there.
        joints = np.add.outer((epochs[:-1] + epochs[1:]) / 2, _AROUND_A_JUMP).ravel() if window % 2 else epochs
        return joints[(self.first < joints) & (joints < self.last)]

    def _ask_spice(self, epochs: np.ndarray) -> np.ndarray:
        from rtdsl.astro import cspice

        return cspice.segment_states(self.path, self.summary, epochs)

    def _sum_series(self, epochs: np.ndarray) -> np.ndarray:
        days, seconds = np.divmod(epochs, DAY)
        with _opened(self.path) as file, np.errstate(all="ignore"):
            series = build_segment(file, b"", self.summary)
            values, rates = series.compute_and_differentiate(J2000_JULIAN_DATE + days, seconds / DAY)
        return (values if self.summary.type == _STATE_SERIES else np.vstack([values, rates / DAY])).T


def read_segments(path: Path) -> tuple[Segment, ...]:
    """The file's segments by priority: the one written last comes first."""
    with _opened(path) as file:
        if any(islice(file.summary_records(), _MAX_SUMMARY_RECORDS, None)):
            raise _damaged(path)
        summaries = [Summary(*values) for _, values in file.summaries()]
        words = os.fstat(file.file.fileno()).st_size // 8
    if not all(0 < s.start < s.end <= words and -math.inf < s.first <= s.last < math.inf for s in summaries):
        raise _damaged(path)
    return tuple(Segment(path, s, same_body(s.body), same_body(s.centre), s.first, s.last) for s in summaries[::-1])


def read_comments(path: Path) -> str:
    with _opened(path) as file:
        text = b"".join(file.read_record(number)[:_COMMENT_BYTES] for number in range(2, file.fward))
    return text.decode("latin-1").replace("\0", "\n")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[DAF]:
    try:
        file = path.open("rb")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {str(getattr(error, 'strerror', error)).lower()}") from None
    with file:
        try:
            _require_spk(path, file.read(_RECORD_BYTES))
            yield DAF(file)
        except (ValueError, TypeError, LookupError, OverflowError, MemoryError, OSError, struct.error):
            raise _damaged(path) from None


def _require_spk(path: Path, record: bytes) -> None:
    if record.startswith(b"DAFETF"):
        raise InputError(f"cannot read {path}: it is in SPICE's transfer format; convert it with NAIF's 'tobin'")
    if not record.startswith((b"DAF/SPK", b"NAIF/DAF")):
        raise InputError(f"cannot read {path}: it is not a binary SPK kernel (.bsp)")
    if record[8:16] not in (struct.pack("<II", 2, 6), struct.pack(">II", 2, 6)):  # the size of a summary
        raise _damaged(path)


def _damaged(path: Path) -> InputError:
    return InputError(f"cannot read {path}: it is cut short or damaged; download it again")
