"""Slack variables that stand in for norms and maxima, so that what is convex reaches the solver as a cone."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from rtdsl.compile.controls import IMPULSES
from rtdsl.compile.lowering import Atom, Atoms, CompileContext, command_map
from rtdsl.compile.patterns import uses


@dataclass(frozen=True, eq=False)
class Slack:
    """``symbol`` is at least the norm of ``argument``, or its largest element.

    An epigraph's slack may exceed that harmlessly. A command's drives the dynamics or has a lower bound, and must
    be checked at the end.
    """

    symbol: ca.SX
    argument: ca.SX
    is_norm: bool
    step: int | None = None  # a command's step


@dataclass(frozen=True)
class Command:
    """M u + b, as [M, b] scaled to a largest entry of 1, so that ``norm(T)`` and ``norm(T / 3 kg)`` share a slack."""

    entries: tuple[tuple[float, ...], ...]

    def of(self, control: ca.SX) -> ca.SX:
        return ca.mtimes(ca.sparsify(ca.DM(np.array(self.entries))), ca.vertcat(control, 1))


class CommandNorms(Atoms):
    """Replaces the norm of a control by whatever ``slack_of`` gives for it."""

    def __init__(self, world: CompileContext, slack_of: Callable[[Command, Atom], ca.SX]) -> None:
        self._world = world
        self._slack_of = slack_of
        self._maps: dict[Hashable, np.ndarray | None] = {}

    def norm(self, atom: Atom) -> ca.SX | None:
        key = (atom.parts, atom.element, tuple(atom.place.settings.items()))
        if key not in self._maps:
            self._maps[key] = command_map(self._world, atom)
        affine = self._maps[key]
        if affine is None or not affine[:, :-1].any():
            return None
        largest = affine[:, :-1].flat[np.abs(affine[:, :-1]).argmax()]
        rows = [tuple(float(f"{entry:.15g}") for entry in row) for row in affine / largest if row.any()]
        return abs(largest) * self._slack_of(Command(tuple(rows)), atom)


class Lifting(CommandNorms):
    """The mission's slack variables, made as they are met."""

    def __init__(self, world: CompileContext, controls: list[ca.SX]) -> None:
        super().__init__(world, self._at_place)
        self.slacks: list[Slack] = []
        self._controls = controls
        self._commands: dict[tuple[Command, int], int] = {}
        self._sizes: dict[Hashable, ca.SX | None] = {}

    def command(self, command: Command, step: int) -> int:
        """The position among the slacks of a command's norm in a step."""
        if (command, step) not in self._commands:
            self._commands[command, step] = len(self.slacks)
            self._add(command.of(self._controls[step]), is_norm=True, step=step)
        return self._commands[command, step]

    def norm(self, atom: Atom) -> ca.SX | None:
        if atom.argument.is_constant():
            return None
        lifted = super().norm(atom)
        if lifted is None and atom.sign > 0:
            lifted = self._add(atom.argument, is_norm=True)
        self._sizes[_identity(atom)] = lifted
        return lifted

    def maximum(self, atom: Atom) -> ca.SX | None:
        lifted = self._add(atom.argument, is_norm=False) if atom.sign > 0 else None
        self._sizes[_identity(atom)] = None if lifted is None else 2 * lifted - ca.sum1(atom.argument)
        return lifted

    def size_of(self, atom: Atom) -> ca.SX:
        """What stood for this norm when it was last met, or for |a - b| in max(a, b); 0 if no slack did."""
        size = self._sizes.get(_identity(atom))
        return ca.SX(0) if size is None else size

    def _at_place(self, command: Command, atom: Atom) -> ca.SX:
        layout, node = self._world.layout, atom.place.node
        assert node is not None
        if any(IMPULSES & uses(part) for part in atom.parts):
            step = layout.before[node]
        else:
            step = layout.after[min(node, len(layout.after) - 2)]
        return self.slacks[self.command(command, int(step))].symbol

    def _add(self, argument: ca.SX, *, is_norm: bool, step: int | None = None) -> ca.SX:
        self.slacks.append(Slack(ca.SX.sym(f"slack{len(self.slacks)}"), ca.densify(argument), is_norm, step))
        return self.slacks[-1].symbol


def _identity(atom: Atom) -> Hashable:
    """The expression says which atom it is, and the symbols say at which place."""
    return atom.parts, atom.element, frozenset(symbol.element_hash() for symbol in ca.symvar(atom.argument))
