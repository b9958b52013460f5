"""The frame, and the bodies: their arguments are checked here, and `rtdsl.astro` gives their motion."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rtdsl.astro import bodies as astro
from rtdsl.astro.catalogue import require_code
from rtdsl.astro.track import Track
from rtdsl.errors import InputError
from rtdsl.language import expr as e
from rtdsl.language import messages as m
from rtdsl.language.check import usage
from rtdsl.language.check.arguments import as_call, as_text, bind
from rtdsl.language.check.context import Context, already_reported
from rtdsl.language.check.declarations import all_of
from rtdsl.language.check.expressions import check_as
from rtdsl.language.check.operations import fit
from rtdsl.language.check.timeline import Schedule
from rtdsl.language.dimensions import GRAVITY, LENGTH, PURE, SPEED
from rtdsl.language.evaluate import constant
from rtdsl.language.model import Body, Frame
from rtdsl.language.readings import Readings
from rtdsl.language.sources import Files, existing
from rtdsl.language.syntax import tree as s

_AXES = ("ecliptic", "equatorial")
_STATE = {"r": LENGTH, "v": SPEED}
_ELEMENTS = {"a": LENGTH, "e": PURE, "i": PURE, "node": PURE, "peri": PURE, "mean_anomaly": PURE}
_SIGNATURES = {
    "ephemeris": (["name"], ["mu", "kernel"]),
    "kepler": (["epoch"], [*_STATE, *_ELEMENTS, "mu"]),
    "horizons": (["file"], ["mu"]),
}


@dataclass(frozen=True)
class Saved:
    """Tracks that stand in for bodies, the parameters changed since they were made, and the earlier readings."""

    tracks: Mapping[str, Track] = field(default_factory=dict)
    changed: frozenset[str] = frozenset()
    readings: Readings = field(default_factory=Readings)


class Bodies:
    def __init__(self, context: Context, files: Files, saved: Saved, frame: s.Frame | None) -> None:
        self._context, self._files, self._saved, self._written = context, files, saved, frame
        self.frame: Frame | None = None
        if frame and frame.axes.text.lower() in _AXES:
            axes: Any = frame.axes.text.lower()
            self.frame = Frame(axes, frame.centre.text.lower())
        elif frame:
            context.report(m.UNKNOWN_AXES(frame.axes.span, name=frame.axes.text, fix=m.offer(frame.axes.text, _AXES)))

    def resolve(self, context: Context, node: s.Body) -> Body:
        call = as_call(node.value, list(_SIGNATURES), m.A_BODY)
        arguments = bind(call, *_SIGNATURES[call.function.text])
        mu = self._constant(arguments["mu"], "mu", GRAVITY) if "mu" in arguments else None
        if mu is not None and constant(mu) <= 0:
            raise m.NOT_POSITIVE(mu.span, place="`mu`", when="")
        if self.frame is None or self._written is None:
            raise already_reported() if self._written else m.NO_FRAME(node.name.span)
        orbit = self._orbit(call, arguments) if call.function.text == "kepler" else {}
        is_stale = any(
            isinstance(part, e.Named) and part.name in self._saved.changed for part in e.walk(*orbit.values())
        )
        ephemeris: astro.Ephemeris | None = None if is_stale else self._saved.tracks.get(node.name.text)
        if ephemeris is None:
            if not arguments.keys() & {"file", "kernel"}:  # a file may name a centre that nothing else knows
                with m.placed(self._written.centre.span):
                    require_code(self.frame.centre, hint=m.CENTRE_IN_KERNEL * self._has_kernels())
            with m.placed(call.span):
                ephemeris = _kepler(orbit, self.frame) if orbit else self._tabulated(arguments, self.frame)
        for note in ephemeris.notes:
            context.warn(m.PLAIN, call.span, text=note, fix="")
        return Body(
            node.name.text, ephemeris, ephemeris.mu if mu is None else float(constant(mu)), node.span, ephemeris
        )

    def are_known_throughout(self, schedule: Schedule) -> bool:
        """If so the window is left as written, since saved solutions and sweep tables were made with that one."""
        first, last = ((schedule.timeline.epoch or 0.0) + time for time in schedule.timeline.window)
        try:
            for body in all_of(self._context, "body"):
                body.ephemeris.require(first, last)
        except InputError:
            return False
        return True

    def covering(self, schedule: Schedule | None) -> dict[str, Body]:
        """The bodies, each as a track over the timeline: one may not be known throughout, or be too fast to follow."""
        bodies: list[Body] = all_of(self._context, "body")
        timeline = schedule.timeline if schedule else None
        for i, body in enumerate(bodies if timeline else ()):
            with self._context.attempt(), m.placed(body.span):
                assert timeline is not None
                if timeline.epoch is None:
                    raise m.BODY_NEEDS_DATES(body.span)
                first, last = (timeline.epoch + time for time in timeline.window)
                bodies[i] = replace(body, ephemeris=Track.fit(body.ephemeris, first, last))
        return {body.name: body for body in bodies}

    def _has_kernels(self) -> bool:
        bodies = (found for found in self._context.declared.values() if isinstance(found, s.Body))
        return any(re.search(r"\bkernel\s*=", body.span.text) for body in bodies)

    def _constant(self, node: s.Node, name: str, dimension: e.Dimension) -> e.Expr:
        value = check_as(self._context, node, usage.CONSTANT, m.A_BODY)
        self._context.fix(value, m.A_BODY)
        if name == "epoch":
            if not self._context.facts[value].is_date:
                raise m.EXPECTED_DATE(node.span, place="`epoch`")
            return value
        shape = (3,) if name in _STATE else ()
        return fit(self._context, value, shape, (dimension,) * (3 if shape else 1), f"`{name}`")

    def _orbit(self, call: s.Call, arguments: Mapping[str, s.Node]) -> dict[str, e.Expr]:
        wanted = _STATE if arguments.keys() & _STATE.keys() else _ELEMENTS
        if arguments.keys() - {"epoch", "mu"} != wanted.keys():
            raise m.KEPLER_ARGUMENTS(call.span)
        return {
            name: self._constant(arguments[name], name, dimension)
            for name, dimension in {"epoch": PURE, **wanted}.items()
        }

    def _tabulated(self, arguments: Mapping[str, s.Node], frame: Frame) -> astro.Ephemeris:
        if "file" in arguments:
            return astro.horizons(self._path(arguments["file"]), frame.axes, frame.centre)
        name = arguments["name"]
        is_code = name.span.text.removeprefix("-").isdecimal()
        kernel = self._path(arguments["kernel"]) if "kernel" in arguments else None
        return astro.spice(
            name.span.text if is_code else as_text(name, m.A_BODY_NAME), frame.axes, frame.centre, kernel
        )

    def _path(self, node: s.Node) -> Path:
        written = as_text(node, m.A_FILE_NAME)
        if self._files.saved is not None:
            raise m.NOT_SAVED(node.span, name=written)
        return existing(self._files.path(written, node.span), node.span)


def _kepler(orbit: Mapping[str, e.Expr], frame: Frame) -> astro.Ephemeris:
    values: dict[str, Any] = {
        name: constant(expr) if expr.shape else float(constant(expr)) for name, expr in orbit.items()
    }
    return (astro.kepler_state if "r" in orbit else astro.kepler_elements)(**values, mu=astro.centre_mu(frame.centre))
