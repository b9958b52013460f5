"""Warnings for statements that are valid, but do not mean what they seem to."""

from collections.abc import Iterator

from rtdsl.language import expr as e
from rtdsl.language.check.context import Context
from rtdsl.language.messages import omissions as m
from rtdsl.language.model import CheckedModel, Constraint, SpreadBound


def warn_of_omissions(context: Context, model: CheckedModel) -> None:
    for dispersion in () if model.measurements else model.dispersions:
        if dispersion.knowledge is not None:
            context.warn(m.KNOWLEDGE_WITHOUT_MEASURE, dispersion.knowledge.span, name=dispersion.states[0])
    last = model.timeline.events[-1]
    statements: list[tuple[Constraint | SpreadBound, list[e.Expr]]] = [
        (c, [side for x in c.comparisons for side in (x.left, x.right)]) for c in model.constraints
    ]
    statements += [(bound, list(bound.outputs)) for bound in model.spread_bounds]
    for statement, exprs in statements:
        head, *targets = statement.sites.text.replace(",", " ").split() or [""]
        is_at_last = statement.sites.kind == "segment" and head == "at" and last.name in targets
        if is_at_last and (name := next(_present(exprs), None)):
            context.warn(m.READS_NODE_BEFORE, statement.span, node=last.node - 1, event=last.name, name=name)


def _present(exprs: list[e.Expr]) -> Iterator[str]:
    """The names of the states, or ``t``, that are read at the statement's own node."""
    stack, seen = list(exprs), set()
    while stack:
        node = stack.pop()
        if node in seen or isinstance(node, e.At | e.Integral | e.Total):
            continue
        seen.add(node)
        if isinstance(node, e.Symbol) and node.role == "state":
            yield node.name
        elif isinstance(node, e.Time | e.BodyState):
            yield "t"
        stack += node.children
