"""How the states change: derivatives by phase, and jumps and flybys by node."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtdsl.errors import ModelError
from rtdsl.language import expr as e
from rtdsl.language import limits
from rtdsl.language import messages as m
from rtdsl.language.check import usage
from rtdsl.language.check.arguments import as_call, as_name, as_text, bind
from rtdsl.language.check.context import Context, sort_of
from rtdsl.language.check.declarations import declared_as
from rtdsl.language.check.expressions import check_as, scalar
from rtdsl.language.check.mismatches import dimension_text
from rtdsl.language.check.operations import fit
from rtdsl.language.check.scopes import Region, each
from rtdsl.language.check.settings import Places
from rtdsl.language.dimensions import LENGTH, PURE, SPEED, TIME, over, times
from rtdsl.language.model import Declaration, Equation, Flyby, Gates, Jump, Sites, Timeline
from rtdsl.language.syntax import tree as s


def build_dynamics(
    context: Context, regions: Sequence[Region], timeline: Timeline | None
) -> tuple[tuple[Equation, ...], ...]:
    """For each phase, each state's equation. Phases with the same equations share one tuple."""
    written: dict[tuple[int | None, str], s.Rate] = {}
    checked: dict[s.Rate, Equation] = {}
    rates: list[tuple[Region, s.Rate]] = [(r, rate) for r, block in each(regions, s.Dynamics) for rate in block.rates]
    is_complete = True
    for region, rate in [*rates, *each(regions, s.Rate)]:
        phases: Sequence[int | None] = (None,) if region.kind == "mission" else region.targets
        is_complete &= bool(phases) and (region.kind in ("mission", "during")) and rate.name.text in context.declared
        with context.attempt():
            if region.kind not in ("mission", "during"):
                raise m.RATE_OUT_OF_PLACE(rate.span)
            for phase in phases:
                if (first := written.setdefault((phase, rate.name.text), rate)) is not rate:
                    raise m.TWO_EQUATIONS(rate.name.span, name=rate.name.text, where=m.where(first.span, rate.span))
            checked[rate] = _rate(context, rate)
    if timeline is None or not is_complete:
        return ()
    dynamics: list[list[Equation]] = [[] for _ in timeline.phases]
    for name, declaration in context.declared.items():
        if sort_of(declaration) == "state":
            chosen = [written.get((i, name)) or written.get((None, name)) for i in range(len(dynamics))]
            if None in chosen:
                when = m.IN_PHASE.format(name=timeline.phases[chosen.index(None)].name) if any(chosen) else ""
                context.report(m.NO_EQUATION(declaration.name.span, name=name, when=when))
            for equations, found in zip(dynamics, chosen, strict=True):
                equations += [checked[found]] if found in checked else []
    shared: dict[tuple[Equation, ...], tuple[Equation, ...]] = {}
    return tuple(shared.setdefault(tuple(equations), tuple(equations)) for equations in dynamics)


def _rate(context: Context, rate: s.Rate) -> Equation:
    state = declared_as(context, rate.name, "state")
    value = check_as(context, rate.value, usage.RATE, m.A_DERIVATIVE)
    if not context.clock.has_units and times(value.dims[0], TIME) == state.dimension != PURE:
        raise m.TIME_WITHOUT_UNIT(value.span, name=state.name)
    dims = (over(state.dimension, context.clock.dimension),) * state.size
    value = fit(context, value, state.shape, dims, f"`{state.name}'`")
    usage.require_linear_in_white_noise(context, value)
    _require_own_errors(context, value, "control")
    return Equation(state.name, value, rate.span)


def _require_own_errors(context: Context, value: e.Expr, role: str) -> None:
    """An execution error is zero where its command does not act, which is never what was meant."""
    for symbol in usage.symbols(context, "gates", value):
        gates: Gates = context.meaning(context.declared[symbol.name])
        if sort_of(context.declared[gates.command]) != role:
            message = m.GATES_OF_IMPULSE if role == "control" else m.GATES_OF_CONTROL
            raise message(symbol.span, name=symbol.name, command=gates.command)


def build_jumps(context: Context, regions: Sequence[Region], places: Places) -> dict[int, Jump]:
    equations: dict[int, dict[str, Equation]] = {}
    impulses: dict[Equation, list[str]] = {}
    for region, statement in each(regions, s.Jump):
        with context.attempt():
            equation = _jump(context, statement)
            impulses[equation] = [symbol.name for symbol in usage.symbols(context, "impulse", equation.value)]
            for name in impulses[equation]:
                context.impulse_nodes.setdefault(name, set()).update(region.scope.nodes)
            for node in region.scope.nodes:
                if (first := equations.setdefault(node, {}).setdefault(equation.state, equation)) is not equation:
                    raise m.TWO_JUMPS(
                        statement.name.span, name=equation.state, node=node, where=m.where(first.span, statement.span)
                    )
    flybys: dict[int, Flyby] = {}
    for region, action in each(regions, s.Action):
        with context.attempt():
            for node, flyby in _flybys(context, region, action, places).items():
                clashes = [equations.get(node, {}).get(name) for name in (flyby.position, flyby.velocity)]
                if other := flybys.get(node) or next(filter(None, clashes), None):
                    raise m.FLYBY_CLASH(action.span, where=m.where(other.span, action.span))
                flybys[node] = flyby
    shared: dict[tuple[Equation, ...], tuple[Equation, ...]] = {}
    jumps = {}
    for node in sorted({*equations, *flybys}):
        here = tuple(equations.get(node, {}).values())
        names = tuple(dict.fromkeys(name for equation in here for name in impulses[equation]))
        jumps[node] = Jump(node, shared.setdefault(here, here), names, flybys.get(node))
    return jumps


def _jump(context: Context, jump: s.Jump) -> Equation:
    state = declared_as(context, jump.name, "state")
    value = check_as(context, jump.value, usage.JUMP, m.A_JUMP)
    value = fit(context, value, state.shape, (state.dimension,) * state.size, f"`{state.name}`")
    _require_own_errors(context, value, "impulse")
    return Equation(state.name, value, jump.span)


def _flybys(context: Context, region: Region, action: s.Action, places: Places) -> dict[int, Flyby]:
    """The flyby at each event of the block, by node."""
    if not isinstance(action.body, s.Call) or not m.suggest(action.body.function.text, ["flyby"]):
        raise _not_a_statement(action.body)
    call = as_call(action.body, ["flyby"], m.A_STATEMENT)
    arguments = bind(call, ["body", "position", "velocity"], ["min_periapsis", "risk", "mapping"])
    body = declared_as(context, as_name(arguments["body"], m.A_BODY), "body")
    context.used.add(body.name)
    position = _cartesian(context, arguments["position"], LENGTH, m.A_POSITION)
    velocity = _cartesian(context, arguments["velocity"], SPEED, m.A_VELOCITY)
    mapping: Any = (
        as_text(arguments["mapping"], "`mapping`", ("rotation", "bplane")) if "mapping" in arguments else "rotation"
    )
    lowest = (
        scalar(context, arguments["min_periapsis"], LENGTH, "`min_periapsis`") if "min_periapsis" in arguments else None
    )
    risk = scalar(context, arguments["risk"], PURE, "`risk`") if "risk" in arguments else None
    if region.kind != "at":
        raise m.FLYBY_OUT_OF_PLACE(call.function.span)
    if not body.mu:
        raise m.NO_MU(arguments["body"].span, name=body.name)
    _require_limits(places, Sites("node", region.scope.nodes, ""), lowest, risk)
    events, flybys = list(context.events), {}
    for event, node in zip(region.targets, region.scope.nodes, strict=True):
        name = action.label.text if action.label else f"{events[event]}.periapsis"
        flybys[node] = Flyby(name, body.name, position, velocity, event, lowest, risk, mapping, action.span)
    return flybys


def _not_a_statement(body: s.Node) -> ModelError:
    if body.span.text.startswith(("+", "-")):
        return m.LEADING_OPERATOR(body.span, found=body.span.text[0])
    function = body.function.text if isinstance(body, s.Call) else ""
    return m.NOT_A_STATEMENT(body.span, form=m.STATEMENT_CALLS.get(function, m.A_CONSTRAINT_FORM))


def _cartesian(context: Context, node: s.Node, dimension: e.Dimension, what: str) -> str:
    state: Declaration = declared_as(context, as_name(node, what), "state")
    if state.shape != (3,) or state.dimension != dimension:
        found = f"{m.shape(state.shape)}, {dimension_text(state.dimension)}"
        raise m.NOT_CARTESIAN(node.span, [(node.span, found)], what=what, unit=dimension_text(dimension))
    return state.name


def _require_limits(places: Places, sites: Sites, lowest: e.Expr | None, risk: e.Expr | None) -> None:
    def bad_risk(value: np.ndarray, when: str) -> ModelError | None:
        assert risk is not None
        if 0 < value < limits.RISK:
            return m.RISK_TOO_SMALL(risk.span, limit=limits.RISK, when=when)
        shown, hint = m.percent(float(value)), m.percent_hint(float(value))
        return None if 0 < value <= 0.5 else m.BAD_RISK(risk.span, value=shown, when=when, fix=hint)

    if lowest is not None:
        places.require_positive(lowest, sites, "`min_periapsis`")
    if risk is not None:
        if lowest is None:
            raise m.RISK_WITHOUT_LIMIT(risk.span)
        places.require(risk, sites, bad_risk)
