"""The values that ``set`` gives to parameters, and checks that a constant is sound under all of them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtdsl.errors import ModelError
from rtdsl.language import expr as e
from rtdsl.language import limits
from rtdsl.language import messages as m
from rtdsl.language.check.context import Context
from rtdsl.language.check.declarations import declared_as, replacement
from rtdsl.language.check.scopes import Region, each
from rtdsl.language.check.timeline import Schedule
from rtdsl.language.evaluate import constant
from rtdsl.language.model import Settings, Sites
from rtdsl.language.syntax import tree as s


@dataclass(frozen=True)
class Places:
    """What ``set`` gives at each node and segment. Equal settings are one object."""

    nodes: tuple[Settings, ...]
    segments: tuple[Settings, ...]

    def at(self, sites: Sites | None) -> list[Settings]:
        """The distinct settings at these sites, or at any."""
        if sites is None:
            return self._anywhere
        if sites.kind == "mission":
            return [{}]
        return _distinct((self.nodes if sites.kind == "node" else self.segments)[i] for i in sites.indices)

    @cached_property
    def _anywhere(self) -> list[Settings]:
        return _distinct(({}, *self.nodes, *self.segments))

    def require(self, expr: e.Expr, sites: Sites | None, fault: Callable[[np.ndarray, str], ModelError | None]) -> None:
        """Raise what ``fault`` finds in any value that a constant takes. It is also told which ``set`` gives it."""
        params = {node.name for node in e.walk(expr) if isinstance(node, e.Named) and node.is_param}
        relevant = {tuple((n, v) for n, v in here.items() if n in params) for here in self.at(sites)}
        for pairs in sorted(relevant, key=lambda pairs: [value.span.line for _, value in pairs]):
            value, when = constant(expr, dict(pairs)), m.with_settings([(name, v.span) for name, v in pairs])
            if error := fault(value, when) if np.isfinite(value).all() else m.NOT_FINITE_WHEN(expr.span, when=when):
                raise error

    def require_positive(self, expr: e.Expr, sites: Sites | None, place: str) -> None:
        self.require(
            expr, sites, lambda v, when: None if np.all(v > 0) else m.NOT_POSITIVE(expr.span, place=place, when=when)
        )

    def require_sigma(self, expr: e.Expr, sites: Sites | None) -> None:
        def fault(value: np.ndarray, when: str) -> ModelError | None:
            if np.any(value > limits.SIGMA):
                return m.SIGMA_TOO_LARGE(expr.span, limit=limits.SIGMA, when=when)
            return m.NEGATIVE_SIGMA(expr.span, when=when) if np.any(value < 0) else None

        self.require(expr, sites, fault)


def _distinct(found: Iterable[Settings]) -> list[Settings]:
    return list({id(settings): settings for settings in found}.values())


def build_places(context: Context, regions: Sequence[Region], schedule: Schedule | None) -> Places:
    count = schedule.timeline.nodes if schedule else 1
    nodes: list[Settings] = [{}] * count
    segments: list[Settings] = nodes[1:]
    statements = list(each(regions, s.Set))
    if len(statements) > limits.SETS:
        context.give_up(m.TOO_MANY_SETS(statements[limits.SETS][1].span, limit=limits.SETS))
    for region, statement in statements:
        with context.attempt():
            name = statement.name.text
            value = replacement(context, name, declared_as(context, statement.name, "param"), statement.value)
            updated: dict[int, tuple[Settings, Settings]] = {}  # keeps the old one alive, so that its id stays its own
            for table, indices in ((nodes, region.scope.nodes), (segments, region.scope.segments)):
                for i in indices:
                    if id(table[i]) not in updated:
                        updated[id(table[i])] = (table[i], {**table[i], name: value})
                    table[i] = updated[id(table[i])][1]
    return Places(tuple(nodes), tuple(segments))


def refuse_fixed_settings(context: Context) -> None:
    for name, statement in context.sets.items():
        if name in context.fixed:
            reason, use = context.fixed[name]
            context.report(
                m.CANNOT_SET(statement.name.span, name=name, reason=reason, where=m.where(use, statement.span))
            )
