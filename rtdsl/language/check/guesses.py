"""Where the optimiser starts."""

from collections.abc import Sequence

from rtdsl.language import messages as m
from rtdsl.language.check import usage
from rtdsl.language.check.arguments import as_name, bind
from rtdsl.language.check.context import Context, already_reported
from rtdsl.language.check.declarations import declared_as
from rtdsl.language.check.expressions import check_as, whole_number
from rtdsl.language.check.operations import fit
from rtdsl.language.check.scopes import Region, each
from rtdsl.language.check.timeline import Schedule
from rtdsl.language.dimensions import over
from rtdsl.language.model import CoastGuess, Guess, OrbitGuess, Scope, TimeGuess, ValueGuess
from rtdsl.language.syntax import tree as s

_MOST_REVOLUTIONS = 10_000


def build_guesses(context: Context, regions: Sequence[Region], schedule: Schedule | None) -> tuple[Guess, ...]:
    guesses: list[Guess] = []
    for region, guess in each(regions, s.Guess):
        with context.attempt():
            match guess.target, guess.value:
                case s.Name(text="coast"), None:
                    guesses.append(CoastGuess(_stretch(region, guess)))
                case s.Call(function=s.Name(text="orbit" | "lambert")) as call, None:
                    guesses.append(_orbit(context, region, guess, call))
                case s.Name() as name, s.Node() as value:
                    guesses.append(_value(context, region, name, value))
                case s.Member(body=s.Name() as event, name=s.Name(text="t" | "date")), s.Node() as value:
                    guesses.append(_time(context, event, value, schedule))
                case _:
                    raise m.BAD_GUESS(guess.target.span)
    return tuple(guesses)


def _stretch(region: Region, guess: s.Guess) -> Scope:
    scope = region.scope
    if region.kind == "at" or not scope.segments or len(scope.nodes) != len(scope.segments) + 1:
        raise m.GUESS_NEEDS_STRETCH(guess.span)
    return scope


def _orbit(context: Context, region: Region, guess: s.Guess, call: s.Call) -> OrbitGuess:
    arguments = bind(call, ["position", "velocity"], ["revolutions"], by_position=3)
    position = declared_as(context, as_name(arguments["position"], m.A_POSITION), "state")
    velocity = declared_as(context, as_name(arguments["velocity"], m.A_VELOCITY), "state")
    is_rate = velocity.dimension == over(position.dimension, context.clock.dimension) and velocity is not position
    if position.shape not in ((2,), (3,)) or velocity.shape != position.shape or not is_rate:
        raise m.NOT_AN_ORBIT(call.span)
    is_ballistic = call.function.text == "lambert"
    given = arguments.get("revolutions")
    revolutions = whole_number(context, given, "`revolutions`", (0, _MOST_REVOLUTIONS)) if given else None
    return OrbitGuess(position.name, velocity.name, revolutions, _stretch(region, guess), is_ballistic)


def _value(context: Context, region: Region, name: s.Name, node: s.Node) -> Guess:
    target = declared_as(context, name, "state", "control", "impulse", "variable")
    is_variable = target.role == "variable"
    value = check_as(context, node, usage.GLOBAL if is_variable else usage.GUESS, m.A_GUESS)
    fit(
        context,
        value,
        target.shape,
        (target.dimension,) * target.size,
        m.GUESS_FOR.format(name=name.text),
        spreads=True,
    )
    return ValueGuess(name.text, value, None if is_variable else region.scope)


def _time(context: Context, name: s.Name, node: s.Node, schedule: Schedule | None) -> TimeGuess:
    context.lookup(name, "event")
    if schedule is None:
        raise already_reported()
    event = context.events[name.text]
    if schedule.timeline.events[event].latest is None:
        raise m.EVENT_NOT_FREE(name.span, name=name.text)
    instant = schedule.instant(context, node)
    if instant.event == event:
        raise m.GUESS_FROM_ITSELF(node.span, name=name.text)
    (earliest, latest), (opens, closes) = schedule.range_of(instant), schedule.ranges[event]
    if latest < opens or earliest > closes:
        context.warn(m.GUESS_OUTSIDE_WINDOW, node.span, name=name.text)
    return TimeGuess(event, instant)
